# sshd, and the keys that it lets in.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option types;
  cfg = config.services.openssh;
  show = value: if value == true then "yes" else if value == false then "no" else toString value;
  keysOf = user: user.openssh.authorizedKeys.keys;
in
{
  options.services.openssh = {
    enable = lib.flag false;
    ports = option (types.listOf types.port) [ 22 ];
    openFirewall = lib.flag true;
    settings = option (types.attrsOf types.unspecified) { };
    extraConfig = option types.lines "";
  };

  config = lib.mkIf cfg.enable {
    networking.firewall.allowedTCPPorts = lib.optionals cfg.openFirewall cfg.ports;
    services.openssh.settings = { UsePAM = lib.mkOptionDefault true; PrintMotd = lib.mkOptionDefault false; };
    systemd.tmpfiles.rules = [ "d /run/sshd" ];

    environment.etc = lib.mapAttrs'
      (name: user: lib.nameValuePair "ssh/authorized_keys.d/${name}" { mode = "0444"; text = lib.concatLines (keysOf user); })
      (lib.filterAttrs (_: user: keysOf user != [ ]) config.users.users) // {
      "ssh/sshd_config".text = ''
        ${lib.concatLines (lib.mapAttrsToList (key: value: "${key} ${show value}") (lib.filterAttrs (_: value: value != null) cfg.settings))}
        ${lib.concatMapStrings (port: "Port ${toString port}\n") cfg.ports}
        HostKey /etc/ssh/ssh_host_ed25519_key
        AuthorizedKeysFile %h/.ssh/authorized_keys /etc/ssh/authorized_keys.d/%u
        Subsystem sftp /usr/lib/openssh/sftp-server
        ${cfg.extraConfig}
      '';
    };

    systemd.services.sshd = {
      description = "SSH Daemon";
      wantedBy = [ "multi-user.target" ];
      stopIfChanged = false;
      restartTriggers = [ config.environment.etc."ssh/sshd_config".source ];
      serviceConfig = {
        Type = "notify";
        ExecStart = "${pkgs.openssh}/bin/sshd -D -f /etc/ssh/sshd_config";
        KillMode = "process";
        Restart = "always";
      };
    };
  };
}
