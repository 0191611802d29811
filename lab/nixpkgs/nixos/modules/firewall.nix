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
in
{
  options.networking.firewall = { enable = lib.flag true; allowedTCPPorts = ports; allowedUDPPorts = ports; };

  config.systemd.services.firewall = lib.mkIf cfg.enable {
    description = "Firewall";
    wantedBy = [ "multi-user.target" ];
    before = [ "sshd.service" ];
    reloadIfChanged = true;
    serviceConfig = rec {
      Type = "oneshot";
      RemainAfterExit = true;
      ExecStart = "/usr/sbin/nft -f ${rules}";
      ExecReload = ExecStart;
      ExecStop = "/usr/sbin/nft delete table inet nixos-fw";
    };
  };
}
