# The stand-in's package set, as `import <nixpkgs> { }` gives it.
{ system ? builtins.currentSystem, ... }:
import ./pkgs { inherit system; }
