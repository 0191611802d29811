# The script that runs at each boot and each switch: users first, then the other snippets.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option types;
  snippets = config.system.activationScripts;
  withDependencies = name: lib.concatMap withDependencies snippets.${name}.deps ++ [ name ];
  order = lib.unique (lib.concatMap withDependencies ([ "users" ] ++ lib.attrNames snippets));
in
{
  options.system.activationScripts = option
    (types.attrsOf (types.coercedTo types.str (text: { inherit text; }) (types.submodule {
      options = {
        text = option types.lines "";
        deps = option (types.listOf types.str) [ ];
        supportsDryActivation = lib.flag false;
      };
    })))
    { };

  config = {
    # Names that snippets depend on, for work that the lab does elsewhere.
    system.activationScripts = lib.genAttrs [ "binsh" "groups" "specialfs" "usrbinenv" "var" ] (_: "");

    system.build.activationScript = ''
      #!${pkgs.runtimeShell}
      systemConfig=@out@
      export PATH=${lib.makeBinPath (with pkgs; [ coreutils findutils getent gnugrep shadow util-linux ])}
      umask 022
      _result=0
      trap '_result=1 _snippet=$?' ERR
      ${lib.concatMapStrings (name: ''
        _snippet=0
        ${snippets.${name}.text}
        ((_snippet == 0)) || echo "Activation script snippet '${name}' failed ($_snippet)"
      '') order}
      ln -sfn "$systemConfig" /run/current-system
      ln -sfn /run/current-system /nix/var/nix/gcroots/current-system
      exit $_result
    '';
  };
}
