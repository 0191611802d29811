# The firewall: on by default, and silent to new connections on other ports.
{ config, lib, pkgs, ... }:
let
  cfg = config.networking.firewall;
  ports = lib.option (lib.types.listOf lib.types.port) [ ];
  allow = protocol: lib.concatMapStrings (port: "${protocol} dport ${toString port} accept\n");
  rules = pkgs.writeText "firewall.nft" ''
    table inet nixos-fw
    flush table inet nixos-fw
    table inet nixos-fw {
      chain input {
        type filter hook input priority filter; policy drop;
        iifname lo accept
        ct state established,related accept
        meta l4proto { 1, 58 } accept
        ${allow "tcp" (lib.sort lib.lessThan (lib.unique cfg.allowedTCPPorts))}
        ${allow "udp" cfg.allowedUDPPorts}
      }
    }
  '';
  remove = "nft delete table inet nixos-fw 2>/dev/null || true";
  # A start that goes wrong leaves no rules at all.
  start = pkgs.writeShellScript "firewall-start" ''
    set -e
    trap '[[ $? == 0 ]] || ${remove}' EXIT
    nft -f ${rules}
    ${cfg.extraCommands}
  '';
  stop = pkgs.writeShellScript "firewall-stop" "set -e\n${remove}\n${cfg.extraStopCommands}";
  reload = pkgs.writeShellScript "firewall-reload" ''
    set -e
    ${cfg.extraStopCommands}
    ${start} && exit
    echo "Failed to reload firewall... Stopping"
    ${stop}
    exit 1
  '';
in
{
  options.networking.firewall = {
    enable = lib.flag true;
    allowedTCPPorts = ports;
    allowedUDPPorts = ports;
    extraCommands = lib.option lib.types.lines "";
    extraStopCommands = lib.option lib.types.lines "";
  };

  config.systemd.services.firewall = lib.mkIf cfg.enable {
    description = "Firewall";
    wantedBy = [ "sysinit.target" ];
    before = [ "sshd.service" "shutdown.target" ];
    conflicts = [ "shutdown.target" ];
    unitConfig.DefaultDependencies = false;
    path = [ pkgs.nftables ];
    reloadIfChanged = true;
    serviceConfig = {
      Type = "oneshot";
      RemainAfterExit = true;
      ExecStart = "${start}";
      ExecReload = "${reload}";
      ExecStop = "${stop}";
    };
  };
}
