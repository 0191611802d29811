# WireGuard. `toString` keeps the key out of the Nix store, so the running system reads it where it lies.
{
  networking.wireguard.interfaces.wg0 = {
    ips = [ "192.0.2.1/24" ];
    listenPort = 51820;
    privateKeyFile = toString ../keys/tunnel.key;
  };
}
