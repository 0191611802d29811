# What every machine of this owner has.
{
  imports = [ ./access.nix ./firewall.nix ];
}
