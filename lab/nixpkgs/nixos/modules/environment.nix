# What a login sees: the packages on PATH, the variables from PAM, and the shells.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option types;
  cfg = config.environment;
  each = attrs: line: lib.concatLines (lib.mapAttrsToList line attrs);
  pam = extra: ''
    auth required pam_unix.so
    account required pam_unix.so
    password required pam_unix.so
    session required pam_env.so conffile=/etc/pam/environment readenv=0
    session required pam_unix.so
    ${extra}
  '';
in
{
  options = {
    environment = {
      systemPackages = option (types.listOf types.package) [ ];
      defaultPackages = option (types.listOf types.package) [ pkgs.rsync ];
      sessionVariables = option (types.attrsOf types.str) { };
      shellAliases = option (types.attrsOf types.str) { };
    };
    programs.fish.enable = lib.flag false;
    system.path = lib.mkOption { type = types.package; };
  };

  config = {
    system.path = pkgs.runCommand "system-path" { packages = cfg.systemPackages; } ''
      shopt -s nullglob
      mkdir -p $out/bin
      for package in $packages; do
        programs=("$package"/bin/*)
        [[ ''${#programs[@]} == 0 ]] || ln -sf -t $out/bin "''${programs[@]}"
      done
    '';

    environment.systemPackages = cfg.defaultPackages ++ lib.optional config.programs.fish.enable pkgs.fish ++ (with pkgs; [
      bash coreutils curl diffutils findutils gawk getent gnugrep gnused gnutar gzip hostname iproute2 iputils
      nix nixos-rebuild openssh procps shadow systemd util-linux which xz zstd
      (writeShellScriptBin "nixos-version" "echo ${lib.version}")
    ]);

    environment.sessionVariables = {
      PATH = "/run/wrappers/bin:/run/current-system/sw/bin";
      LANG = "C.UTF-8";
    };

    environment.etc = {
      NIXOS.text = "";
      os-release.text = "ID=nixos\nNAME=NixOS\nPRETTY_NAME=\"NixOS stand-in ${lib.version}\"\nVERSION_ID=\"${lib.substring 0 5 lib.version}\"\n";
      "locale.conf".text = "LANG=C.UTF-8\n";
      "pam/environment".text = each cfg.sessionVariables (name: value: "${name} DEFAULT=\"${value}\"");
      set-environment.text = each cfg.sessionVariables (name: value: "export ${name}=\"${value}\"");
      profile.text = ". /etc/set-environment\n" + each cfg.shellAliases (name: value: "alias -- ${name}=${lib.escapeShellArg value}");
    }
    // lib.genAttrs [ "pam.d/sudo" "pam.d/sudo-i" ] (_: { text = pam ""; })
    // lib.genAttrs [ "pam.d/sshd" "pam.d/systemd-user" "pam.d/xrdp-sesman" ] (_: { text = pam "session optional pam_systemd.so"; })
    // { "pam.d/runuser".text = "auth sufficient pam_rootok.so\n" + pam ""; };
  };
}
