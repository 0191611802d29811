# Real PulseAudio, started for each user by its socket, with a null sink named `speakers`.
{ config, lib, pkgs, ... }:
let
  script = pkgs.writeText "default.pa" ''
    load-module module-native-protocol-unix
    load-module module-null-sink sink_name=speakers
    load-module module-always-sink
  '';
in
{
  options.services.pulseaudio.enable = lib.flag false;

  config = lib.mkMerge [
    { environment.etc."pulse/client.conf".text = "autospawn = no\n"; }
    (lib.mkIf config.services.pulseaudio.enable {
      environment.systemPackages = [ pkgs.pulseaudio ];
      environment.etc."asound.conf".text = "pcm.!default { type pulse }\nctl.!default { type pulse }\n";
      systemd.user.sockets.pulseaudio = {
        wantedBy = [ "sockets.target" ];
        socketConfig.ListenStream = "%t/pulse/native";
      };
      systemd.user.services.pulseaudio = {
        requires = [ "pulseaudio.socket" ];
        serviceConfig = {
          Type = "notify";
          ExecStart = "/usr/bin/pulseaudio --daemonize=no --log-target=journal --exit-idle-time=-1 -n --file=${script}";
        };
      };
    })
  ];
}
