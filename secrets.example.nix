# Copy this file to secrets.nix, which git ignores, and put your own values there.
#
# It is a plain attribute set that honeyctl reads without Nix: no functions, `let`, `import` or `${…}`.
# A host gets only the secrets that its host.toml names, as files outside the Nix store.
{
  # A string, exactly as Nix reads it. Write \" for a quote, \\ for a backslash and \${ for ${.
  rdp-password = "change me";

  # Several lines. The indentation goes and the last line end stays.
  stream-env = ''
    STREAM_KEY=change-me
    STREAM_URL=rtmp://live.example.org/app
  '';

  # A file, byte for byte. A relative path counts from this folder; inside the repository, git must ignore it.
  deploy-key = { file = "~/.ssh/example_deploy_key"; };
  tls-key.file = ./private/example.org.key;

  # What a command prints. It runs in this folder, once, only if a host needs it, and has two minutes.
  # One line of output loses its line end; anything longer, such as a PEM key, is kept as it is.
  api-token = { command = [ "pass" "show" "example.org/api" ]; };

  # A string is a line for sh.
  backup-password.command = "sops decrypt --extract '[\"backup\"]' vault.yaml";

  # A host's own value wins over the shared one.
  hosts.studio.rdp-password = "change me too";
}
