# What every example host has: SSH by key, for one administrator whose sudo asks for a password.
{
  services.openssh = {
    enable = true;
    settings.PermitRootLogin = "no";
    settings.PasswordAuthentication = false;
  };

  users.users.ops = {
    isNormalUser = true;
    extraGroups = [ "wheel" ];
    # Your public key goes here.
    openssh.authorizedKeys.keys = [ ];
  };
}
