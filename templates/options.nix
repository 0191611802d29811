# What honeyctl tells your own modules.
{ lib, ... }:
{
  options.honeyctl.secrets = lib.mkOption {
    description = "The secrets that host.toml declares. Their values never enter Nix.";
    default = { };
    type = lib.types.attrsOf (
      lib.types.submodule {
        options.path = lib.mkOption {
          description = "The file on the host that holds the secret.";
          type = lib.types.str;
        };
      }
    );
  };
}
