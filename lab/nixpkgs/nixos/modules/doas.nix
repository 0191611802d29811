# doas, for root and the group wheel.
{ config, lib, ... }:
let
  cfg = config.security.doas;
in
{
  options.security.doas = {
    enable = lib.flag false;
    wheelNeedsPassword = lib.flag true;
    extraConfig = lib.option lib.types.lines "";
  };

  config = {
    environment.etc = lib.mkIf cfg.enable {
      "pam.d/doas".text = "@include sudo\n";
      "doas.conf" = {
        mode = "0440";
        text = ''
          permit nopass keepenv root
          permit ${lib.optionalString (!cfg.wheelNeedsPassword) "nopass"} setenv { SSH_AUTH_SOCK } :wheel
          ${cfg.extraConfig}
        '';
      };
    };

    system.activationScripts.doas =
      if cfg.enable then "mkdir -p /run/wrappers/bin; ln -sf -t /run/wrappers/bin /usr/bin/doas" else "rm -f /run/wrappers/bin/doas";
  };
}
