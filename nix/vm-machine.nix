# The machine of the VM test. It boots this, and has it as /etc/nixos/configuration.nix.
{ lib, modulesPath, ... }:
{
  # Without these, a switch would unmount the store and cut off the test driver.
  imports = [
    (modulesPath + "/testing/test-instrumentation.nix")
    (modulesPath + "/virtualisation/qemu-vm.nix")
  ];

  virtualisation = {
    cores = 2;
    memorySize = 4096;
    diskSize = 4096;
    writableStoreUseTmpfs = false;
  };
  # QEMU loads the kernel itself.
  boot.loader.grub.enable = false;
  system.switch.enable = true;
  documentation.enable = false;

  nix.settings.substituters = lib.mkForce [ ];
  nix.nixPath = [ "nixpkgs=/var/lib/nixpkgs" ];

  networking.hostName = "machine";
  networking.useDHCP = false;
  services.openssh.enable = true;
  users.users.ops = {
    isNormalUser = true;
    extraGroups = [ "wheel" ];
    initialPassword = "test";
  };

  system.stateVersion = "26.05";
}
