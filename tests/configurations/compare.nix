# Evaluates a configuration as it was and as honeyctl rendered it, with the real NixOS modules, and says what
# became of its owner's settings. `attribute` names the system of a flake.
{ before, after, attribute ? null }:
let
  inherit (import <nixpkgs> { }) lib;
  # Called by hand, a flake needs no network and no copy of nixpkgs in the store.
  call = folder: inputs: lib.fix (self: (import (folder + "/flake.nix")).outputs (inputs // { inherit self; }) // { outPath = toString folder; });
  evaluate = folder:
    if attribute == null then (import <nixpkgs/nixos> { configuration = /. + folder + "/configuration.nix"; }).config
    else (call (/. + folder) { nixpkgs = call <nixpkgs> { }; }).nixosConfigurations.${attribute}.config;
  old = evaluate before;
  new = evaluate after;

  own = old: lib.getAttrs (lib.attrNames old);
  settings = config: with config; {
    nginx = {
      inherit (services.nginx) enable appendHttpConfig recommendedProxySettings recommendedTlsSettings;
      virtualHosts = lib.mapAttrs
        (_: host: { inherit (host) root default forceSSL enableACME extraConfig locations; })
        (own old.services.nginx.virtualHosts services.nginx.virtualHosts);
    };
    sshd = { inherit (services.openssh) enable ports settings extraConfig; };
    users = lib.mapAttrs
      (_: user: { inherit (user) uid group extraGroups hashedPassword home; inherit (user.openssh.authorizedKeys) keys; })
      (own old.users.users users.users) // { inherit (users) mutableUsers; };
    firewall = { inherit (networking.firewall) enable allowPing allowedTCPPorts allowedUDPPorts trustedInterfaces; };
    disks = { swap = map (swap: swap.device) swapDevices; mounts = lib.mapAttrs (_: mount: mount.options) fileSystems; };
  };
  added = get: lib.subtractLists (lib.attrNames (get old)) (lib.attrNames (get new));
in
{
  changed = lib.attrNames (lib.filterAttrs (name: was: was != (settings new).${name}) (settings old));
  users = added (config: config.users.users);
  virtualHosts = added (config: config.services.nginx.virtualHosts);
  inherit (new) warnings;
  system = new.system.build.toplevel.drvPath;
}
