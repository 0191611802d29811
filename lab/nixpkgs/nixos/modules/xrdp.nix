# Real xrdp, with Xvfb as each session's X server: a login runs the session, and shows no picture.
{ config, lib, pkgs, ... }:
let
  cfg = config.services.xrdp;

  # Xvfb does not know the arguments meant for Xorg, so it gets only the display and its cookie.
  xServer = pkgs.writeShellScript "xrdp-xvfb" ''exec /usr/bin/Xvfb "$1" -auth "''${XAUTHORITY:-$HOME/.Xauthority}" -nolisten tcp'';
  session = pkgs.writeShellScript "startwm.sh" ". /etc/profile\n${cfg.defaultWindowManager}";

  files = pkgs.runCommand "xrdp.conf" { } ''
    mkdir $out
    printf '%s\n' ${lib.escapeShellArgs [
      "[Globals]" "EnableUserWindowManager=false" "DefaultWindowManager=${session}"
      "[Security]" "AllowRootLogin=true" "MaxLoginRetry=4"
      "[Sessions]" "X11DisplayOffset=10"
      "[Logging]" "LogFile=/dev/null" "EnableSyslog=true" "SyslogLevel=INFO"
      "[Xorg]" "param=${xServer}"
    ]} >$out/sesman.ini
    printf '%s\n' ${lib.escapeShellArgs [
      "[Globals]" "ini_version=1" "fork=true" "port=${toString cfg.port}" "security_layer=negotiate" "crypt_level=high"
      "certificate=/var/lib/xrdp/cert.pem" "key_file=/var/lib/xrdp/key.pem" "max_bpp=32" "use_fastpath=both"
      "bitmap_cache=true" "bitmap_compression=true" "allow_channels=true"
      "[Logging]" "LogFile=/dev/null" "EnableSyslog=true" "SyslogLevel=INFO"
      "[Xorg]" "name=Xorg" "lib=libxup.so" "username=ask" "password=ask" "port=-1" "code=20"
    ]} >$out/xrdp.ini
  '';
in
{
  options.services.xrdp = {
    enable = lib.flag false;
    port = lib.option lib.types.port 3389;
    openFirewall = lib.flag false;
    defaultWindowManager = lib.option lib.types.str "xterm";
    audio.enable = lib.flag false;
  };

  config = lib.mkIf cfg.enable {
    networking.firewall.allowedTCPPorts = lib.optional cfg.openFirewall cfg.port;
    systemd.tmpfiles.rules = [ "d /run/xrdp" ];

    systemd.services.xrdp = {
      wantedBy = [ "multi-user.target" ];
      requires = [ "xrdp-sesman.service" ];
      after = [ "xrdp-sesman.service" ];
      path = [ pkgs.openssl ];
      preStart = ''
        cd "$STATE_DIRECTORY"
        [[ -e cert.pem ]] || openssl req -x509 -newkey rsa:2048 -noenc -quiet -subj /CN=xrdp -keyout key.pem -out cert.pem
      '';
      serviceConfig = { StateDirectory = "xrdp"; ExecStart = "/usr/sbin/xrdp --nodaemon --config ${files}/xrdp.ini"; };
    };

    systemd.services.xrdp-sesman = {
      restartIfChanged = false;
      # sesman calls Debian's xauth by name.
      path = [ "/usr" ];
      serviceConfig.ExecStart = "/usr/sbin/xrdp-sesman --nodaemon --config ${files}/sesman.ini";
    };
  };
}
