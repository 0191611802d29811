# nginx in front of an application.
{ domain, ... }:

{
  services.nginx = {
    enable = true;
    recommendedProxySettings = true;
    virtualHosts."app.${domain}".locations."/".proxyPass = "http://127.0.0.1:3000";
  };
  networking.firewall.allowedTCPPorts = [ 80 ];
}
