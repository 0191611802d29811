# The stand-in for <nixpkgs/nixos>.
{ configuration ? let named = builtins.getEnv "NIXOS_CONFIG"; in if named != "" then /. + named else <nixos-config>
, system ? builtins.currentSystem
, specialArgs ? { }
}:
let
  evaluated = import ./evaluate.nix { inherit system specialArgs; modules = [ configuration ]; };
in
{
  inherit (evaluated) config options pkgs;
  system = evaluated.config.system.build.toplevel;
}
