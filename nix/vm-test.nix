# Runs scenario.sh on true NixOS. One machine is both workstation and host, and has no network.
{ nixpkgs, honeyctl }:
{ hostPkgs, ... }:
{
  name = "honeyctl-deploy";

  nodes.machine =
    { pkgs, ... }:
    let
      # What honeyctl adds to the machine, as far as it calls for more packages.
      site = {
        services.nginx.enable = true;
        services.nginx.enableReload = true;
        environment.systemPackages = [
          pkgs.git
          pkgs.rsync
        ];
        environment.etc.pages.source = pkgs.ruby.withPackages (gems: [ gems.github-pages ]);
      };
      alike = import "${nixpkgs}/nixos" {
        inherit (pkgs.stdenv.hostPlatform) system;
        configuration.imports = [
          ./vm-machine.nix
          site
        ];
      };
    in
    {
      imports = [ ./vm-machine.nix ];

      # With all that went into a like system at hand, the deployed one builds offline.
      system.includeBuildDependencies = true;
      system.extraDependencies = [ alike.system ];
      virtualisation.additionalPaths = [ "${nixpkgs}" ];
    };

  testScript = ''
    machine.wait_for_unit("multi-user.target")
    machine.wait_for_open_port(22)
    machine.succeed(
        "ln -s ${nixpkgs} /var/lib/nixpkgs",
        "install -D -m 644 ${./vm-machine.nix} /etc/nixos/configuration.nix",
        # An installed machine has a system profile, and one that QEMU booted has none.
        "nix-env --profile /nix/var/nix/profiles/system --set $(readlink -f /run/current-system)",
        "install -d -m 700 /root/.ssh",
        "ssh-keygen -q -t ed25519 -N \"\" -f /root/.ssh/id_ed25519",
        "ssh-keyscan 127.0.0.1 >/root/.ssh/known_hosts",
        "install -d -m 700 -o ops /home/ops/.ssh",
        "install -m 600 -o ops /root/.ssh/id_ed25519.pub /home/ops/.ssh/authorized_keys",
    )
    machine.succeed(
        "PATH=$PATH:${hostPkgs.lib.makeBinPath ([ honeyctl ] ++ honeyctl.tools)} HONEYCTL_SUDO_PASSWORD=test"
        " bash ${./scenario.sh} ops@127.0.0.1 </dev/null >&2",
        timeout=3000,
    )
  '';
}
