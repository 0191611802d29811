# What the installer found out about the virtual machine.
{ lib, modulesPath, ... }:

{
  imports = [ (modulesPath + "/profiles/qemu-guest.nix") ];

  fileSystems."/" = { device = "/dev/vda1"; fsType = "ext4"; };

  nixpkgs.hostPlatform = lib.mkDefault "x86_64-linux";
}
