# The package set: builders, and packages whose programs are links into the Debian root.
{ system }:
let
  lib = import ../lib;
  words = text: lib.filter (word: lib.isString word && word != "") (lib.split "[ \n]+" text);

  runCommand = name: environment: script: derivation ({
    inherit system script;
    name = lib.concatMapStrings (part: if lib.isList part then "-" else part) (lib.split "[^A-Za-z0-9+._?=-]+" name);
    builder = "/usr/bin/bash";
    args = [ "-euc" "source $scriptPath" ];
    PATH = lib.makeBinPath (environment.nativeBuildInputs or [ ] ++ environment.buildInputs or [ ] ++ [ "/usr" ]);
  } // environment // { passAsFile = [ "script" ] ++ environment.passAsFile or [ ]; });

  write = name: text: runCommand name { inherit text; passAsFile = [ "text" ]; };
  shell = text: "#!${pkgs.runtimeShell}\n${text}\n";

  debian = name: programs:
    runCommand name { } ("mkdir -p $out/bin\n" + lib.optionalString (programs != "")
      "ln -s -t $out/bin ${toString (map (program: if lib.hasPrefix "/" program then program else "/usr/bin/${program}") (words programs))}")
    // { meta.mainProgram = baseNameOf (lib.head (words programs ++ [ name ])); };

  pkgs = lib.mapAttrs debian (import ./programs.nix (lib.head (lib.split "-" system))) // import ./ruby.nix pkgs // {
    buildFHSEnv = import ./fhs.nix pkgs;
    inherit lib system runCommand;
    linuxPackages.kernel.version = "6.12.0";
    linuxPackages_latest.kernel.version = "6.18.0";
    stdenv.hostPlatform = { inherit system; };
    runtimeShell = "${pkgs.bash}/bin/bash";
    bashInteractive = pkgs.bash;
    writeText = name: text: write name text "cp $textPath $out";
    writeShellScript = name: text: write name (shell text) "bash -n $textPath; install $textPath $out";
    writeShellScriptBin = name: text: write name (shell text) "bash -n $textPath; install -D $textPath $out/bin/${name}";
    nixos-rebuild = runCommand "nixos-rebuild" { } "install -D ${../nixos/programs/nixos-rebuild} $out/bin/nixos-rebuild";
  };
in
pkgs
