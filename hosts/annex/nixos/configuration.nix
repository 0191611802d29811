# annex's own system. With no hardware-configuration.nix here, the one on the host is used.
{
  networking.hostName = "annex";
  boot.loader.systemd-boot.enable = true;
  security.sudo-rs.enable = true;

  system.stateVersion = "26.05";
}
