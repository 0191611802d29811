# The units that every system has: those that a switch leans on, and the shells of last resort.
{ config, lib, pkgs, ... }:
let
  # Nobody sits at the console, so the shell never ends.
  unattended = {
    overrideStrategy = "asDropin";
    serviceConfig = {
      ExecStartPre = "";
      ExecStart = [ "" "${pkgs.coreutils}/bin/sleep infinity" ];
      StandardInput = "null";
    };
  };
in
{
  options.systemd.enableEmergencyMode = lib.flag true;

  config.systemd = {
    targets.emergency = lib.mkIf (!config.systemd.enableEmergencyMode) { enable = false; };
    services.emergency = unattended // { enable = config.systemd.enableEmergencyMode; };
    services.rescue = unattended;

    targets.local-fs = { overrideStrategy = "asDropin"; unitConfig.X-StopOnReconfiguration = true; };
    targets.sysinit-reactivation.description = "Reactivate sysinit units";

    # It stays active, so a switch applies the rules only if they changed or it is the first since the boot.
    services.systemd-tmpfiles-resetup = {
      requiredBy = [ "sysinit-reactivation.target" ];
      after = [ "local-fs.target" ];
      before = [ "sysinit-reactivation.target" ];
      restartTriggers = [ config.environment.etc."tmpfiles.d/00-nixos.conf".source ];
      unitConfig.DefaultDependencies = false;
      serviceConfig = {
        Type = "oneshot";
        RemainAfterExit = true;
        ExecStart = "${pkgs.systemd}/bin/systemd-tmpfiles --create --remove --exclude-prefix=/dev";
        SuccessExitStatus = "DATAERR CANTCREAT";
      };
    };

    user.services.nixos-activation = {
      wantedBy = [ "default.target" ];
      restartIfChanged = false;
      serviceConfig = { Type = "oneshot"; RemainAfterExit = true; ExecStart = "${pkgs.coreutils}/bin/true"; };
    };
  };
}
