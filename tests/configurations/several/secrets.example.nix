# The tests rename this to secrets.nix, which git ignores here.
{
  users.users.ops.hashedPassword = "$6$example$notARealHash";
}
