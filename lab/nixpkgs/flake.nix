# The stand-in as a flake input.
{
  outputs = { self }: {
    lib = import ./lib // { nixosSystem = import ./nixos/evaluate.nix; };
    legacyPackages = self.lib.genAttrs [ "x86_64-linux" "aarch64-linux" ] (system: import ./pkgs { inherit system; });
  };
}
