{
  description = "Deploy NixOS hosts and their sites: do the least, prove the result, or put everything back";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";

  outputs =
    { self, nixpkgs }:
    let
      linux = [
        "x86_64-linux"
        "aarch64-linux"
      ];
      all = linux ++ [ "aarch64-darwin" ];
      on = systems: make: nixpkgs.lib.genAttrs systems (system: make nixpkgs.legacyPackages.${system});
      honeyctl = pkgs: self.packages.${pkgs.stdenv.hostPlatform.system}.default;
    in
    {
      packages = on all (pkgs: {
        default = pkgs.callPackage ./nix/package.nix { };
      });

      devShells = on all (pkgs: {
        default = pkgs.mkShell {
          inputsFrom = [ (honeyctl pkgs) ];
          packages = (honeyctl pkgs).tools ++ [
            pkgs.clippy
            pkgs.fish
            pkgs.groff
            pkgs.nginx
            pkgs.openssl
            pkgs.rustfmt
            pkgs.shellcheck
            pkgs.zsh
          ];
        };
      });

      checks = on linux (pkgs: {
        deploy = pkgs.testers.runNixOSTest (
          import ./nix/vm-test.nix {
            inherit nixpkgs;
            honeyctl = honeyctl pkgs;
          }
        );
      });
    };
}
