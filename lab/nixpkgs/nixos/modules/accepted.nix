# Options that may be set and have no effect in the lab.
{ lib, ... }:
let
  these = names: lib.genAttrs names (_: lib.accepted);
in
{
  options = these [ "swapDevices" ] // {
    boot = these [ "loader" "initrd" "kernelModules" "extraModulePackages" ];
    i18n = these [ "defaultLocale" ];
    networking = these [ "useDHCP" ];
    nixpkgs = these [ "config" ];
    security.sudo-rs = these [ "enable" "extraRules" "wheelNeedsPassword" ];
    services.logind = these [ "settings" ];
    services.nginx = these (map (name: "recommended${name}") [ "GzipSettings" "Optimisation" "ProxySettings" "TlsSettings" ]);
    system = these [ "configurationRevision" ];
    time = these [ "timeZone" ];
  };
}
