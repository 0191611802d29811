# The lid stays shut, and the machine stays awake.
{ config, ... }:
{
  services.logind.settings.Login = {
    HandleLidSwitch = "ignore";
    HandleLidSwitchDocked = "ignore";
    HandleLidSwitchExternalPower = "ignore";
  };

  # NixOS reloads logind rather than restart it, and without this not at all: the lid would wait for a reboot.
  systemd.services.systemd-logind.restartTriggers = [ config.environment.etc."systemd/logind.conf".source ];
}
