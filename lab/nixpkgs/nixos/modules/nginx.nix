# nginx's options and units. The text of its configuration is in nginx/configuration.nix.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option maybe flag types;
  cfg = config.services.nginx;
  text = option types.lines "";

  location.options = lib.genAttrs [ "index" "tryFiles" "proxyPass" ] (_: maybe types.str) // {
    root = maybe types.path;
    alias = maybe types.path;
    return = maybe (types.either types.str types.int);
    priority = option types.int 1000;
    extraConfig = text;
  };

  virtualHost = { name, config, ... }: {
    options = lib.genAttrs [ "default" "enableACME" "forceSSL" "addSSL" "onlySSL" ] (_: flag false) // {
      serverName = option types.str name;
      serverAliases = option (types.listOf types.str) [ ];
      root = maybe types.path;
      useACMEHost = maybe types.str;
      sslCertificate = lib.mkOption { type = types.path; };
      sslCertificateKey = lib.mkOption { type = types.path; };
      extraConfig = text;
      locations = option (types.attrsOf (types.submodule location)) { };
    };
    config = let folder = "/var/lib/acme/${if config.useACMEHost == null then config.serverName else config.useACMEHost}"; in
      lib.mkIf (config.enableACME || config.useACMEHost != null) {
        sslCertificate = "${folder}/fullchain.pem";
        sslCertificateKey = "${folder}/key.pem";
      };
  };

  file = pkgs.writeText "nginx.conf" (import ./nginx/configuration.nix lib cfg);
  nginx = "${cfg.package}/bin/nginx -c '${if cfg.enableReload then "/etc/nginx/nginx.conf" else file}'";
  systemctl = "/run/current-system/systemd/bin/systemctl";
  capabilities = [ "CAP_NET_BIND_SERVICE" "CAP_SYS_RESOURCE" ];
in
{
  options.services.nginx = {
    enable = flag false;
    enableReload = flag false;
    recommendedGzipSettings = flag false;
    package = option types.package pkgs.nginx;
    user = option types.str "nginx";
    group = option types.str "nginx";
    mapHashBucketSize = maybe types.ints.positive;
    mapHashMaxSize = maybe types.ints.positive;
    serverNamesHashBucketSize = maybe types.ints.positive;
    commonHttpConfig = text;
    appendHttpConfig = text;
    virtualHosts = option (types.attrsOf (types.submodule virtualHost)) { localhost = { }; };
  };

  config = lib.mkIf cfg.enable {
    users.users.nginx = { isSystemUser = true; inherit (cfg) group; };
    users.groups.nginx = { };
    environment.etc."nginx/nginx.conf" = lib.mkIf cfg.enableReload { source = file; };

    systemd.services.nginx = {
      description = "Nginx Web Server";
      wantedBy = [ "multi-user.target" ];
      stopIfChanged = false;
      startLimitIntervalSec = 60;
      preStart = "${nginx} -t";
      serviceConfig = {
        ExecStart = nginx;
        ExecReload = [ "${nginx} -t" "${pkgs.coreutils}/bin/kill -HUP $MAINPID" ];
        Restart = "always";
        RestartSec = "10s";
        User = cfg.user;
        Group = cfg.group;
        UMask = "0027";
        AmbientCapabilities = capabilities;
        CapabilityBoundingSet = capabilities;
        ProcSubset = "pid";
        ProtectProc = "invisible";
        ProtectSystem = "strict";
        ProtectHome = lib.mkDefault true;
        RestrictAddressFamilies = "AF_UNIX AF_INET AF_INET6";
        SystemCallArchitectures = "native";
        SystemCallFilter = [ "~@cpu-emulation @debug @keyring @mount @obsolete @privileged @setuid" ];
      }
      // lib.genAttrs [ "RuntimeDirectory" "CacheDirectory" "LogsDirectory" ] (_: "nginx")
      // lib.genAttrs [ "RuntimeDirectoryMode" "CacheDirectoryMode" "LogsDirectoryMode" ] (_: "0750")
      // lib.genAttrs [
        "LockPersonality" "MemoryDenyWriteExecute" "NoNewPrivileges" "PrivateDevices" "PrivateMounts" "PrivateTmp"
        "ProtectClock" "ProtectControlGroups" "ProtectHostname" "ProtectKernelLogs" "ProtectKernelModules"
        "ProtectKernelTunables" "RemoveIPC" "RestrictNamespaces" "RestrictRealtime" "RestrictSUIDSGID"
      ] (_: true);
    };

    systemd.services.nginx-config-reload = lib.mkIf cfg.enableReload {
      wants = [ "nginx.service" ];
      wantedBy = [ "multi-user.target" ];
      restartTriggers = [ file ];
      startLimitIntervalSec = 0;
      serviceConfig = {
        Type = "oneshot";
        TimeoutSec = 60;
        ExecCondition = "${systemctl} -q is-active nginx.service";
        ExecStart = "${systemctl} reload nginx.service";
      };
    };
  };
}
