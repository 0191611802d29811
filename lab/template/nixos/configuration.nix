# The configuration that this machine was installed with.
{ lib, ... }:

{
  imports = [ ./hardware-configuration.nix ] ++ lib.optional (builtins.pathExists ./local.nix) ./local.nix;

  boot.loader.systemd-boot.enable = true;

  networking.hostName = "@host@";

  services.openssh.enable = true;
  services.openssh.settings.PermitRootLogin = "no";

  users.users.ops = {
    isNormalUser = true;
    extraGroups = [ "wheel" ];
    initialHashedPassword = "$6$honeyctllab$dZxvCP8Yx0Br8srTFch9nBD3svfBw/WAUmRIGJnWsPGTV6LOg8YBcGQvG4Lb.7yScPC7zQhH6Xh/1Nfuvg2Cz0";
    openssh.authorizedKeys.keys = [ "@key@" ];
  };

  system.stateVersion = "25.11";
}
