# The system's store path, and the assertions and warnings that guard it.
{ config, lib, pkgs, extendModules, ... }:
let
  inherit (lib) option types;
  failed = lib.catAttrs "message" (lib.filter (each: !each.assertion) config.assertions);
  kernel = pkgs.runCommand "linux" { parameters = toString config.boot.kernelParams; } "echo $parameters >$out; truncate -s 64K $out";

  specialised = module: (extendModules { modules = [ module { specialisation = lib.mkForce { }; } ]; }).config.system.build.toplevel;

  toplevel = pkgs.runCommand "nixos-system-${config.networking.hostName}-${lib.version}"
    {
      activate = config.system.build.activationScript;
      inhibitors = lib.toJSON config.system.switch.inhibitors;
      dependencies = toString config.system.extraDependencies;
      passAsFile = [ "activate" ];
    } ''
    mkdir -p $out/{bin,libexec}
    cd $out
    sed "s|@out@|$out|" $activatePath >activate
    chmod +x activate
    install ${../programs/switch-to-configuration} bin/switch-to-configuration
    cp ${../programs/boot_loader.py} libexec/boot_loader.py
    cp ${../programs/bus.py} libexec/bus.py
    cp ${../programs/units.py} libexec/units.py
    ln -s ${config.system.build.etc}/etc etc
    ln -s ${config.system.path} sw
    ln -s ${pkgs.systemd} systemd
    mkdir specialisation
    ${lib.concatStrings (lib.mapAttrsToList (name: each: "ln -s ${specialised each.configuration} specialisation/${name}\n") config.specialisation)}
    ln -s ${kernel} kernel
    ln -s ${pkgs.writeText "initrd" ""} initrd
    ln -s ${pkgs.runCommand "kernel-modules" { } "mkdir -p $out/lib/modules/6.12.0"} kernel-modules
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
    boot.kernelParams = option (types.listOf types.str) [ ];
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
