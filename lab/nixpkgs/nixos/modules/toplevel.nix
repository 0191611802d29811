# The system's store path, and the assertions and warnings that guard it.
{ config, lib, pkgs, extendModules, ... }:
let
  inherit (lib) option types;
  failed = lib.catAttrs "message" (lib.filter (each: !each.assertion) config.assertions);
  inherit (config.system.build) kernel initialRamdisk;

  specialised = module: (extendModules { modules = [ module { specialisation = lib.mkForce { }; } ]; }).config.system.build.toplevel;
  variants = lib.mapAttrs (_: each: specialised each.configuration) config.specialisation;

  bootspec = {
    inherit (config.boot) kernelParams;
    init = "@out@/init";
    initrd = "${initialRamdisk}/initrd";
    kernel = "${kernel}/bzImage";
    label = "NixOS Stand-in ${lib.version} (Linux ${config.boot.kernelPackages.kernel.version})";
    system = config.nixpkgs.hostPlatform;
    toplevel = "@out@";
  };

  # As on NixOS, a wrapper tells the program how to install the boot loader.
  wrapper = ''
    #! ${pkgs.runtimeShell} -e
    export OUT='@out@'
    export TOPLEVEL='@out@'
    export DISTRO_ID='nixos'
    export INSTALL_BOOTLOADER='${config.system.build.installBootLoader}'
    export SYSTEMD='${pkgs.systemd}'
    exec -a "$0" "@out@/bin/.switch-to-configuration-wrapped"  "$@"
  '';

  toplevel = pkgs.runCommand "nixos-system-${config.networking.hostName}-${lib.version}"
    {
      activate = config.system.build.activationScript;
      inherit wrapper;
      bootspec = lib.toJSON bootspec;
      parameters = toString config.boot.kernelParams;
      inhibitors = lib.toJSON config.system.switch.inhibitors;
      dependencies = toString config.system.extraDependencies;
      passAsFile = [ "activate" ];
    } ''
    mkdir -p $out/{bin,libexec}
    cd $out
    sed "s|@out@|$out|" $activatePath >activate
    sed "s|@out@|$out|" ${../programs/stage-2} >init
    printf %s "''${wrapper//@out@/$out}" >bin/switch-to-configuration
    chmod +x activate init bin/switch-to-configuration
    install ${../programs/switch-to-configuration} bin/.switch-to-configuration-wrapped
    cp ${../programs/bus.py} libexec/bus.py
    cp ${../programs/units.py} libexec/units.py
    ln -s ${config.system.build.etc}/etc etc
    ln -s ${config.system.path} sw
    ln -s ${pkgs.systemd} systemd
    # NixOS always has this folder. It comes last, as lines that are added to this script may make it themselves.
    trap 'mkdir -p specialisation' EXIT
    ${lib.concatStrings (lib.mapAttrsToList (name: variant: "mkdir -p specialisation; ln -s ${variant} specialisation/${name}\n") variants)}
    ln -s ${bootspec.kernel} kernel
    ln -s ${bootspec.initrd} initrd
    ln -s ${config.system.build.modulesTree} kernel-modules
    printf %s "$parameters" >kernel-params
    printf '{"org.nixos.bootspec.v1":%s,"org.nixos.specialisation.v1":{%s}}\n' "''${bootspec//@out@/$out}" \
      ${if variants == { } then "\"\"" else lib.concatStringsSep "," (lib.mapAttrsToList (name: variant: "'${lib.toJSON name}':\"$(<${variant}/boot.json)\"") variants)} >boot.json
    printf 'systemd 2' >init-interface-version
    printf %s ${lib.version} >nixos-version
    printf %s $system >system
    printf %s "$inhibitors" >switch-inhibitors
    printf %s "$dependencies" >extra-dependencies
  '';
in
{
  options = {
    assertions = option (types.listOf types.unspecified) [ ];
    specialisation = option (types.attrsOf (types.submodule { options.configuration = option types.raw { }; })) { };
    warnings = option (types.listOf types.str) [ ];
    networking.hostName = option types.str "nixos";
    nixpkgs.hostPlatform = lib.mkOption { type = types.str; };
    system = {
      build = option (types.lazyAttrsOf types.raw) { };
      extraDependencies = option (types.listOf types.path) [ ];
      stateVersion = lib.maybe types.str;
      switch.inhibitors = option (types.attrsOf types.str) { };
    };
  };

  config = {
    _module.args.pkgs = import ../../pkgs { system = config.nixpkgs.hostPlatform; };
    warnings = lib.optional (config.system.stateVersion == null) "system.stateVersion is not set";
    environment.etc.hostname.text = "${config.networking.hostName}\n";
    system.build = {
      inherit (pkgs) nixos-rebuild;
      toplevel =
        if failed != [ ] then throw "\nFailed assertions:\n${lib.concatMapStringsSep "\n" (message: "- ${message}") failed}"
        else lib.foldl' (result: warning: builtins.warn warning result) toplevel config.warnings;
    };
  };
}
