# environment.etc: links from /etc into the system, by way of /etc/static.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option types;
  files = lib.filterAttrs (_: file: file.enable) config.environment.etc;
  modes = pkgs.writeText "etc.json" (lib.toJSON (lib.mapAttrs (_: file: file.mode) files));
in
{
  options.environment.etc = option
    (types.attrsOf (types.submodule ({ name, config, ... }: {
      options = {
        enable = lib.flag true;
        text = lib.maybe types.lines;
        source = lib.mkOption { type = types.path; };
        mode = option types.str "symlink";
      };
      config.source = lib.mkIf (config.text != null) (pkgs.writeText "etc-${baseNameOf name}" config.text);
    })))
    { };

  config = {
    system.build.etc = pkgs.runCommand "etc" { } (''
      mkdir -p $out/etc
      cd $out/etc
      mkdir -p ${lib.escapeShellArgs (lib.unique (map dirOf (lib.attrNames files)))}
    '' + lib.concatLines (lib.mapAttrsToList (name: file: "ln -s ${lib.escapeShellArgs [ "${file.source}" name ]}") files));

    system.activationScripts.etc = ''
      echo "setting up /etc..."
      /usr/bin/python3 -IS ${../programs/update-etc.py} ${config.system.build.etc}/etc ${modes}
    '';
  };
}
