# The part of nixpkgs's `lib` that the stand-in offers.
let
  lib = builtins // import ./basics.nix lib // import ./definitions.nix lib // {
    types = import ./types.nix lib;
    evalModules = import ./modules.nix lib;
  };
in
lib
