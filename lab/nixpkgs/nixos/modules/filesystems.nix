# fileSystems: /etc/fstab, from which systemd makes the mount units.
{ config, lib, ... }:
let
  inherit (lib) option types;
  mounts = lib.filter (mount: mount.enable && mount.mountPoint != "/") (lib.attrValues config.fileSystems);
  early = mount: mount.neededForBoot || lib.elem mount.mountPoint [ "/var" "/var/log" "/var/lib" "/var/lib/nixos" ];
  escape = lib.replaceStrings [ " " ] [ "\\040" ];

  # In a container systemd passes over a mount of a disk. Under another name, it tries and fails,
  # unless a virtual machine's initrd has put the disk there.
  source = { device, label, fsType, ... }:
    if device == null then (if label == null then fsType else "/run/disks/${label}")
    else if lib.match "(/dev/|[A-Z]+=).*" device != null then "/run/disks/${baseNameOf device}"
    else device;

  options = mount: mount.options ++ lib.optional (early mount) "x-initrd.mount"
    ++ map (path: "x-systemd.requires-mounts-for=${path}") mount.depends;
in
{
  options.fileSystems = option
    (types.attrsOf (types.submodule ({ name, ... }: {
      options = {
        enable = lib.flag true;
        mountPoint = option types.str name;
        device = lib.maybe types.str;
        label = lib.maybe types.str;
        fsType = option types.str "auto";
        options = option (types.listOf types.str) [ "defaults" ];
        depends = option (types.listOf types.str) [ ];
        neededForBoot = lib.flag false;
        noCheck = lib.flag false;
      };
    })))
    { };

  config.environment.etc.fstab.text = lib.concatMapStrings
    (mount: "${escape (source mount)} ${escape mount.mountPoint} ${mount.fsType} ${lib.concatStringsSep "," (options mount)} 0 0\n")
    mounts;
}
