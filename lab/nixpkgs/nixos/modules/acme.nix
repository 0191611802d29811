# ACME without an authority: a virtual host keeps the self-signed certificate that NixOS starts with.
{ config, lib, pkgs, ... }:
let
  inherit (config.services) nginx;
  hosts = lib.filterAttrs (_: host: nginx.enable && host.enableACME) nginx.virtualHosts;

  unit = _: host: lib.nameValuePair "acme-${host.serverName}" {
    wantedBy = [ "multi-user.target" "nginx.service" ];
    before = [ "nginx.service" "nginx-config-reload.service" ];
    path = [ pkgs.openssl ];
    script = ''
      cd "$STATE_DIRECTORY"
      [[ -e fullchain.pem ]] || openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
        -subj /CN=${host.serverName} -keyout key.pem -out fullchain.pem \
        -addext subjectAltName=${lib.concatMapStringsSep "," (name: "DNS:${name}") ([ host.serverName ] ++ host.serverAliases)}
      chmod 640 key.pem fullchain.pem
    '';
    serviceConfig = {
      Type = "oneshot";
      RemainAfterExit = true;
      Group = nginx.group;
      StateDirectory = "acme/${host.serverName}";
      StateDirectoryMode = "0750";
    };
  };
in
{
  options.security.acme = { acceptTerms = lib.flag false; defaults.email = lib.maybe lib.types.str; };

  config = {
    assertions = [{
      assertion = hosts == { } || config.security.acme.acceptTerms;
      message = "Set `security.acme.acceptTerms` to `true` before using ACME.";
    }];
    systemd.services = lib.mapAttrs' unit hosts;
  };
}
