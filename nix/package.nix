# The honeyctl package, with the programs that it runs, its completions and its man page.
{
  lib,
  stdenv,
  rustPlatform,
  installShellFiles,
  makeBinaryWrapper,
  curl,
  gitMinimal,
  openssh,
  rsync,
}:
let
  crate = (lib.importTOML ../Cargo.toml).package;
  tools = [
    curl
    gitMinimal
    openssh
    rsync
  ];
in
rustPlatform.buildRustPackage {
  pname = crate.name;
  inherit (crate) version;

  src = lib.fileset.toSource {
    root = ../.;
    fileset = lib.fileset.unions [
      ../Cargo.lock
      ../Cargo.toml
      ../hooks
      ../secrets.example.nix
      ../src
      ../templates
    ];
  };
  cargoLock.lockFile = ../Cargo.lock;

  nativeBuildInputs = [
    installShellFiles
    makeBinaryWrapper
  ];

  # The pcre2 crate then compiles the copy that it brings, and looks for no library.
  env.PCRE2_SYS_STATIC = "1";

  # The tests want servers and root. The flake's VM test takes their place.
  doCheck = false;

  # The user's own ssh comes first, as ~/.ssh/config may have options that only it knows.
  postInstall =
    lib.optionalString (stdenv.buildPlatform.canExecute stdenv.hostPlatform) ''
      $out/bin/honeyctl generate man >honeyctl.1
      installManPage honeyctl.1
      for shell in bash fish zsh; do
        $out/bin/honeyctl generate completions $shell >honeyctl.$shell
      done
      installShellCompletion honeyctl.{bash,fish,zsh}
    ''
    + ''
      wrapProgram $out/bin/honeyctl --suffix PATH : ${lib.makeBinPath tools}
    '';

  passthru = { inherit tools; };

  meta = {
    inherit (crate) description;
    license = lib.licenses.mit;
    mainProgram = "honeyctl";
    platforms = lib.platforms.unix;
  };
}
