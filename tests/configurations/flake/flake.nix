{
  description = "A small server at the edge, whose system is not named after its host";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";

  outputs = inputs@{ self, nixpkgs, ... }: {
    nixosModules.proxy = ./modules/proxy.nix;

    nixosConfigurations.edge = nixpkgs.lib.nixosSystem {
      specialArgs = { inherit inputs; domain = "example.org"; };
      modules = [
        ./machines/edge
        self.nixosModules.proxy
        { system.configurationRevision = self.rev or self.dirtyRev or null; }
      ];
    };
  };
}
