# The boot loader's options, and the script that switch-to-configuration runs to install it.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option types;
  cfg = config.boot.loader;
  these = names: lib.genAttrs names (_: lib.accepted);

  installer = name: program: settings: pkgs.runCommand name
    { settings = lib.toJSON (settings // { inherit (cfg) timeout; container = !config.lab.virtualMachine; }); } ''
    mkdir $out
    cp ${program} $out/__main__.py
    cp ${../programs/generations.py} $out/generations.py
    printf %s "$settings" >$out/settings.json
  '';
  script = name: program: settings:
    let folder = installer name program settings; in
    pkgs.writeShellScript "install-${name}.sh" ''
      set -e
      /usr/bin/python3 -IBS ${folder} ${folder}/settings.json "$@"
      ${settings.extraInstallCommands}
    '';
in
{
  options.boot.loader = {
    timeout = option (types.nullOr types.int) 5;
    efi = these [ "canTouchEfiVariables" "efiSysMountPoint" ];
    systemd-boot = these [ "consoleMode" "graceful" ] // {
      enable = lib.flag false;
      configurationLimit = lib.maybe types.int;
      editor = lib.flag true;
      extraInstallCommands = option types.lines "";
    };
    grub = these [ "efiSupport" "efiInstallAsRemovable" "useOSProber" ] // {
      enable = lib.flag (!cfg.systemd-boot.enable && !cfg.external.enable && (cfg.grub.device != "" || cfg.grub.devices != [ ]));
      device = option types.str "";
      devices = option (types.listOf types.str) [ ];
      configurationLimit = option types.int 100;
      copyKernels = lib.flag false;
      default = option (types.either types.int types.str) 0;
      extraConfig = option types.lines "";
      extraEntries = option types.lines "";
      extraInstallCommands = option types.lines "";
    };
    external = { enable = lib.flag false; installHook = lib.mkOption { type = types.path; }; };
  };

  config.system.build.installBootLoader =
    if cfg.external.enable then cfg.external.installHook
    else if cfg.grub.enable then
      script "grub" ../programs/grub.py
        { inherit (cfg.grub) configurationLimit copyKernels default extraConfig extraEntries extraInstallCommands; }
    else
      script "systemd-boot" ../programs/systemd_boot.py { inherit (cfg.systemd-boot) configurationLimit editor extraInstallCommands; };
}
