# A rented server, kept in several files. One is a module of secrets, and only root may read another.
{
  imports = [
    ./hardware-configuration.nix
    ./modules
    ./services/web.nix
    ./services/tunnel.nix
    ./secrets.nix
  ];

  boot.loader.grub.device = "/dev/vda";
  networking.hostName = "rented";
  system.copySystemConfiguration = true;
  system.stateVersion = "25.05";
}
