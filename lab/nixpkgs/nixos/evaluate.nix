# nixosSystem: evaluates the user's modules together with every file in ./modules.
{ modules, system ? null, specialArgs ? { } }:
let
  lib = import ../lib;
  own = map (name: ./modules + "/${name}") (lib.filter (name: lib.match ".*\\.nix" name != null) (lib.attrNames (lib.readDir ./modules)));
  platform.nixpkgs.hostPlatform = lib.mkIf (system != null) (lib.mkOptionDefault system);
  withPkgs = evaluated: evaluated // {
    inherit (evaluated.options._module.args.value) pkgs;
    extendModules = more: withPkgs (evaluated.extendModules more);
  };
in
withPkgs (lib.evalModules {
  modules = own ++ [ platform ] ++ modules;
  specialArgs = { modulesPath = toString ./modules; } // specialArgs;
})
