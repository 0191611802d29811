# honeybot's own system. honeyctl adds nginx, xrdp and the heartbeat from host.toml.
{
  imports = [
    ./laptop.nix
    ./stream.nix
  ];

  networking.hostName = "honeybot";
  networking.networkmanager.enable = true;
  boot.loader.systemd-boot.enable = true;
  boot.loader.efi.canTouchEfiVariables = true;

  services.xserver.enable = true;
  services.xserver.desktopManager.xfce.enable = true;

  security.rtkit.enable = true;
  services.pipewire = {
    enable = true;
    alsa.enable = true;
    pulse.enable = true;
  };

  system.stateVersion = "26.05";
}
