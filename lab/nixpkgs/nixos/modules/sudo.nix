# sudo or sudo-rs, and its rules. As on NixOS there is no secure_path.
{ config, lib, ... }:
let
  inherit (lib) option types;
  cfg = config.security.sudo;
  # sudo-rs gets the rules that were written for sudo.
  rust = config.security.sudo-rs.enable == true;
  strings = option (types.listOf types.str) [ ];

  command = types.coercedTo types.str (command: { inherit command; }) (types.submodule {
    options = { command = lib.mkOption { type = types.str; }; options = strings; };
  });
  rule = types.submodule {
    options = {
      users = strings;
      groups = strings;
      host = option types.str "ALL";
      runAs = option types.str "ALL:ALL";
      commands = option (types.listOf command) [ ];
    };
  };

  showCommand = each: lib.concatMapStrings (tag: "${tag}:") each.options + " ${each.command}";
  showRule = rule: map
    (who: "${who} ${rule.host}=(${rule.runAs}) ${lib.concatMapStringsSep ", " showCommand rule.commands}")
    (rule.users ++ map (group: "%${group}") rule.groups);
  everything = tags: [{ command = "ALL"; options = [ "SETENV" ] ++ tags; }];
in
{
  options.security.sudo = {
    enable = lib.flag true;
    wheelNeedsPassword = lib.flag true;
    extraRules = option (types.listOf rule) [ ];
    extraConfig = option types.lines "";
  };

  config = {
    security.sudo.extraRules = lib.mkBefore [
      { users = [ "root" ]; commands = everything [ ]; }
      { groups = [ "wheel" ]; commands = everything (lib.optional (!cfg.wheelNeedsPassword) "NOPASSWD"); }
    ];

    environment.etc.sudoers = lib.mkIf (cfg.enable || rust) {
      mode = "0440";
      text = lib.concatLines ([ "Defaults ${lib.optionalString (!rust) "!secure_path, !fqdn, !admin_flag, "}env_keep+=NIXOS_NO_CHECK" ]
        ++ lib.concatMap showRule cfg.extraRules ++ [ cfg.extraConfig ]);
    };

    system.activationScripts.wrappers = ''
      mkdir -p /run/wrappers/bin
      ln -sf -t /run/wrappers/bin /usr/bin/{passwd,su,sudo}
      ${lib.optionalString (!cfg.enable) "rm /run/wrappers/bin/sudo"}
      ${lib.optionalString rust "ln -sf /usr/bin/sudo-rs /run/wrappers/bin/sudo"}
      ${lib.optionalString (!config.users.mutableUsers) "rm /run/wrappers/bin/passwd"}
    '';
  };
}
