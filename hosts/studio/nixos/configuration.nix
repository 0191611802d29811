# studio's own system. With no hardware-configuration.nix here, the one on the host is used.
{ pkgs, ... }:
{
  networking.hostName = "studio";
  boot.loader.systemd-boot.enable = true;
  environment.systemPackages = [ pkgs.icewm ];

  system.stateVersion = "26.05";
}
