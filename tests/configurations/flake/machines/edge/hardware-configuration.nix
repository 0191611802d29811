# What the installer found out about the machine.
{ lib, ... }:

{
  boot.initrd.availableKernelModules = [ "nvme" ];

  fileSystems."/" = { device = "/dev/disk/by-label/nixos"; fsType = "btrfs"; options = [ "compress=zstd" ]; };
  fileSystems."/boot" = { device = "/dev/disk/by-label/boot"; fsType = "vfat"; };

  nixpkgs.hostPlatform = lib.mkDefault "x86_64-linux";
}
