# Adds honeyctl's configuration.nix to one system of a flake's outputs. honeyctl calls this from its own
# copy of flake.nix, so your flake and its lock stay as they are, and evaluation stays pure.
name: outputs:
let
  systems = outputs.nixosConfigurations or { };
  yours =
    systems.${name} or (throw ''
      the flake has no nixosConfigurations.${name}, only: ${toString (builtins.attrNames systems)}
      Set flake_attribute in the host's host.toml.'');
in
outputs
// {
  nixosConfigurations = systems // {
    ${name} = yours.extendModules { modules = [ ../configuration.nix ]; };
  };
}
