# nix.conf, NIX_PATH, and the daemon through which other users reach the store.
{ config, lib, pkgs, ... }:
let
  inherit (lib) types;
  channels = "/nix/var/nix/profiles/per-user/root/channels";
  show = value: if lib.isBool value then lib.boolToString value else toString value;
in
{
  options.nix.settings = lib.option (types.attrsOf types.unspecified) { };

  config = {
    nix.settings.trusted-users = [ "root" ];
    environment.etc."nix/nix.conf".text = lib.readFile ./nix.conf
      + lib.concatLines (lib.mapAttrsToList (name: value: "${name} = ${show value}") config.nix.settings);
    environment.sessionVariables.NIX_PATH = "nixpkgs=${channels}/nixos:nixos-config=/etc/nixos/configuration.nix:${channels}";

    systemd.sockets.nix-daemon = {
      wantedBy = [ "sockets.target" ];
      socketConfig.ListenStream = "/nix/var/nix/daemon-socket/socket";
    };
    systemd.services.nix-daemon = {
      path = [ pkgs.openssh ];
      stopIfChanged = false;
      restartTriggers = [ config.environment.etc."nix/nix.conf".source ];
      serviceConfig = { ExecStart = "${pkgs.nix}/bin/nix-daemon --daemon"; KillMode = "process"; };
    };
  };
}
