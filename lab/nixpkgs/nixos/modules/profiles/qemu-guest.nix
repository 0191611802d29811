# A host of `lab/run --vm`: a kernel that runs, and a network card that the system must set up.
{ config, lib, pkgs, ... }:
{
  lab.virtualMachine = true;
  boot.kernelParams = [ "loglevel=4" ];
  nix.settings.fsync-metadata = true;

  # No server gives out leases: the addresses follow from the card's own.
  systemd.services.dhcpcd = lib.mkIf config.networking.useDHCP {
    description = "DHCP Client";
    wantedBy = [ "multi-user.target" ];
    before = [ "network.target" "network-online.target" "sshd.service" ];
    path = [ pkgs.iproute2 ];
    serviceConfig = { Type = "oneshot"; RemainAfterExit = true; };
    script = ''
      read -r card </sys/class/net/eth0/address
      number=$((16#''${card##*:}))
      ip -batch - <<<"address replace 10.77.0.$number/24 dev eth0
        address replace fd77::$number/64 dev eth0 nodad
        link set eth0 up"
    '';
    preStop = "ip address flush dev eth0";
  };
}
