# Options that may be set and have no effect in the lab.
{ lib, ... }:
let
  these = names: lib.genAttrs names (_: lib.accepted);
in
{
  options = these [ "swapDevices" ] // {
    i18n = these [ "defaultLocale" ];
    networking.useDHCP = lib.flag true;
    nixpkgs = these [ "config" ];
    security.allowUserNamespaces = lib.flag true;
    security.sudo-rs = these [ "extraRules" "wheelNeedsPassword" ] // { enable = lib.flag false; extraConfig = lib.option lib.types.lines ""; };
    services.logind = these [ "settings" ];
    services.nginx = these (map (name: "recommended${name}") [ "Optimisation" "ProxySettings" "TlsSettings" ]);
    system = these [ "configurationRevision" ];
    time = these [ "timeZone" ];
  };
}
