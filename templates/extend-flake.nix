# Adds honeyctl's configuration.nix to one system of a flake's outputs. honeyctl calls this from its own
# copy of flake.nix, so your flake and its lock stay as they are, and evaluation stays pure.
name: outputs:
let
  systems = outputs.nixosConfigurations or { };
  steps = builtins.filter builtins.isString (builtins.split "[.]" name);
  elsewhere = builtins.foldl' (found: step: found.${step} or null) outputs steps;
  yours =
    systems.${name} or (
      if builtins.length steps > 1 && elsewhere ? extendModules then
        elsewhere
      else
        throw ''
          the flake has no nixosConfigurations.${name}, only: ${toString (builtins.attrNames systems)}
          Set flake_attribute in the host's host.toml, to such a name or to a whole path like colmenaHive.nodes.web.''
    );

  # An upgrade keeps what honeyctl adds only if it builds this very copy of the flake.
  outlivesUpgrades =
    { config, ... }:
    let
      from = config.system.autoUpgrade.flake or null;
      isThisCopy = from == null || builtins.match "(path:)?(/nix/store/|/etc/nixos).*" "${from}" != null;
    in
    {
      assertions = [
        {
          assertion = config.system.autoUpgrade.enable or false -> isThisCopy;
          message = "system.autoUpgrade would drop all that honeyctl adds to this system. Write that to a file with `honeyctl generate module HOST`, commit it, and import it in your flake.";
        }
      ];
    };
in
outputs
// {
  nixosConfigurations = systems // {
    ${name} = yours.extendModules {
      modules = [
        ../configuration.nix
        outlivesUpgrades
      ];
    };
  };
}
