# The kernel, its modules and the initrd: Debian's in a virtual machine, and mere ballast in a container.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option types;
  cfg = config.boot;
  inherit (cfg.kernelPackages.kernel) version;
  names = option (types.listOf types.str) [ ];
  root = config.fileSystems."/" or { device = null; label = null; };

  kernel = pkgs.runCommand "linux-${version}" { parameters = lib.optionals (!config.lab.virtualMachine) cfg.kernelParams; } ''
    mkdir $out
    ${if config.lab.virtualMachine then "cp /lab/vm/bzImage $out" else "truncate -s 64K $out/bzImage"}
  '';

  initrd = pkgs.runCommand "initrd-linux-${version}"
    {
      inherit (cfg.initrd) prepend;
      modules = cfg.initrd.availableKernelModules ++ cfg.initrd.kernelModules;
      root = if root.label != null then "/dev/disk/by-label/${root.label}" else root.device;
    } ''
    mkdir $out
    ${if config.lab.virtualMachine then ''
      echo "$root" >root-device
      echo root-device | /lab/vm/busybox cpio -o -H newc 2>/dev/null | cat $prepend /lab/vm/initrd - >$out/initrd
    '' else "cat $prepend /dev/null >$out/initrd"}
  '';
in
{
  options = {
    lab.virtualMachine = lib.flag false;
    boot = {
      kernelPackages = option types.raw pkgs.linuxPackages;
      kernelParams = names;
      kernelModules = lib.accepted;
      extraModulePackages = option (types.listOf types.package) [ ];
      initrd = lib.genAttrs [ "luks" "network" "supportedFilesystems" "systemd" ] (_: lib.accepted)
        // { availableKernelModules = names; kernelModules = names; prepend = names; };
    };
  };

  config.system.build = {
    inherit kernel;
    initialRamdisk = initrd;
    modulesTree = pkgs.runCommand "linux-${version}-modules" { extra = cfg.extraModulePackages; } "mkdir -p $out/lib/modules/${version}";
  };
}
