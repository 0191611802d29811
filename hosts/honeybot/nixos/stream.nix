# The units that run the scripts in /srv/stream. Those are synced, so an edit needs no rebuild.
{ config, pkgs, ... }:
let
  asStream = {
    User = "stream";
    StateDirectory = "stream";
  };
in
{
  users.users.stream = {
    isNormalUser = true;
    extraGroups = [ "audio" ];
    # Keeps this user's audio server running with nobody logged in.
    linger = true;
  };

  systemd.services.stream = {
    description = "The voice of the live stream";
    wantedBy = [ "multi-user.target" ];
    path = [
      pkgs.bash
      pkgs.curl
      pkgs.espeak-ng
      pkgs.pulseaudio
    ];
    # With this set, each line also goes to the stream's chat.
    # environment.STREAM_CHAT = "https://live.example.org/chat";
    serviceConfig = asStream // {
      ExecStart = "/srv/stream/stream.sh";
      EnvironmentFile = config.honeyctl.secrets.stream-env.path;
      Restart = "always";
      RestartSec = 5;
    };
  };

  # The site's after_publish_unit.
  systemd.services.announce = {
    description = "Announce new posts on the live stream";
    path = [ pkgs.bash ];
    serviceConfig = asStream // {
      Type = "oneshot";
      ExecStart = "/srv/stream/announce.sh /srv/honeyctl/example.org/current/source";
    };
  };
}
