# What the outside may reach.
{
  networking.nftables.enable = true;
  networking.firewall = {
    allowPing = false;
    allowedTCPPorts = [ 80 ];
    allowedUDPPorts = [ 51820 ];
    trustedInterfaces = [ "wg0" ];
  };
}
