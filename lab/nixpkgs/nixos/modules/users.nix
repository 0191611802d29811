# Users and groups.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option maybe flag types;
  cfg = config.users;
  strings = option (types.listOf types.str) [ ];

  user = { name, config, ... }: {
    options = lib.genAttrs [ "hashedPassword" "hashedPasswordFile" "initialHashedPassword" "password" "initialPassword" ] (_: maybe types.str) // {
      name = option types.str name;
      isNormalUser = flag false;
      isSystemUser = flag false;
      uid = maybe types.int;
      group = option types.str "";
      extraGroups = strings;
      home = option types.path "/var/empty";
      homeMode = option types.str "700";
      createHome = flag false;
      shell = option (types.either types.package types.path) "/run/current-system/sw/bin/nologin";
      useDefaultShell = flag false;
      description = option types.str "";
      linger = maybe types.bool;
      openssh.authorizedKeys.keys = strings;
    };
    config = lib.mkMerge [
      (lib.mkIf config.isNormalUser (lib.mapAttrs (_: lib.mkDefault) {
        group = "users";
        home = "/home/${name}";
        createHome = true;
        useDefaultShell = true;
      }))
      (lib.mkIf (!cfg.mutableUsers) {
        password = lib.mkIf (config.initialPassword != null) (lib.mkDefault config.initialPassword);
        hashedPassword = lib.mkIf (config.initialHashedPassword != null) (lib.mkDefault config.initialHashedPassword);
      })
      { shell = lib.mkIf config.useDefaultShell (lib.mkDefault pkgs.bash); }
    ];
  };

  isPackage = shell: lib.isDerivation shell;
  shellPath = shell: if isPackage shell then "/run/current-system/sw/bin/${shell.meta.mainProgram}" else shell;
  usersWhere = test: lib.attrNames (lib.filterAttrs (_: test) cfg.users);
  isAdmin = user: user.name == "root" || user.group == "wheel" || lib.elem "wheel" user.extraGroups || lib.elem user.name cfg.groups.wheel.members;
  canLogIn = user: !lib.elem user.hashedPassword [ null "!" "!!" "*" ] || user.password != null || user.hashedPasswordFile != null
    || user.openssh.authorizedKeys.keys != [ ];
  linger = verb: value: lib.concatMapStrings (name: "loginctl ${verb}-linger ${name}\n") (usersWhere (user: user.linger == value));

  wanted = pkgs.writeText "users-groups.json" (lib.toJSON {
    inherit (cfg) mutableUsers;
    users = lib.mapAttrs (_: user: removeAttrs user [ "openssh" ] // { shell = shellPath user.shell; }) cfg.users;
    groups = lib.mapAttrs (name: group: group // { members = lib.unique (group.members ++ usersWhere (user: lib.elem name user.extraGroups)); }) cfg.groups;
  });
in
{
  options.users = {
    mutableUsers = flag true;
    allowNoPasswordLogin = flag false;
    users = option (types.attrsOf (types.submodule user)) { };
    groups = option (types.attrsOf (types.submodule { options = { gid = maybe types.int; members = strings; }; })) { };
  };

  config = {
    users.users.root = { uid = 0; group = "root"; home = "/root"; useDefaultShell = true; };
    users.groups = lib.genAttrs [ "root" "wheel" "users" "nogroup" "audio" "video" "keys" "systemd-journal" ] (_: { });
    environment.systemPackages = lib.filter isPackage (lib.catAttrs "shell" (lib.attrValues cfg.users));

    assertions = lib.concatLists (lib.mapAttrsToList (name: user: [
      {
        assertion = user.isNormalUser != (user.isSystemUser || user.uid != null && user.uid < 1000);
        message = "Exactly one of users.users.${name}.isSystemUser and users.users.${name}.isNormalUser must be set.";
      }
      { assertion = user.group != ""; message = "users.users.${name}.group is unset."; }
      {
        assertion = user.shell.name or "" != "fish" || config.programs.fish.enable;
        message = "users.users.${name}.shell is set to fish, but programs.fish.enable is not true.";
      }
    ]) cfg.users) ++ [{
      assertion = cfg.mutableUsers || cfg.allowNoPasswordLogin || usersWhere (user: isAdmin user && canLogIn user) != [ ];
      message = "Neither the root account nor any wheel user has a password or SSH authorized key.";
    }];

    system.activationScripts.users = "/usr/bin/python3 -IS ${../programs/update-users.py} ${wanted}";

    systemd.services.linger-users = lib.mkIf (usersWhere (user: user.linger != null) != [ ]) {
      wantedBy = [ "multi-user.target" ];
      after = [ "systemd-logind.service" ];
      script = linger "enable" true + linger "disable" false;
      serviceConfig.Type = "oneshot";
    };
  };
}
