# What the installer found out about this machine.
{ lib, modulesPath, ... }:

{
  imports = [ (modulesPath + "/profiles/qemu-guest.nix") ];

  boot.initrd.availableKernelModules = [ "virtio_blk" ];
  # All but the first save time under emulation.
  boot.kernelParams = [
    "console=ttyS0" "mitigations=off" "no_timer_check" "cryptomgr.notests" "norandmaps" "nokaslr" "init_on_alloc=0" "lsm=capability"
  ];
  boot.loader.timeout = lib.mkDefault 0;
  boot.loader.grub.extraConfig = "serial; terminal_output serial";

  fileSystems."/" = {
    device = "/dev/disk/by-label/nixos";
    fsType = "ext4";
  };

  fileSystems."/boot" = {
    device = "/dev/disk/by-label/boot";
    fsType = "@type@";
  };

  nixpkgs.hostPlatform = lib.mkDefault "x86_64-linux";
}
