# Who may log in, and how.
{ pkgs, ... }:

{
  users.mutableUsers = false;
  users.users.ops = {
    isNormalUser = true;
    extraGroups = [ "wheel" ];
    openssh.authorizedKeys.keyFiles = [ ../keys/ops.pub ];
  };

  services.openssh = {
    enable = true;
    ports = [ 2222 ];
    settings = {
      AllowUsers = [ "ops" ];
      PasswordAuthentication = false;
      PermitRootLogin = "no";
    };
  };

  security.sudo.execWheelOnly = true;
  environment.defaultPackages = [ pkgs.nano ];
}
