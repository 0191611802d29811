# A folder of downloads.
{
  services.nginx = {
    enable = true;
    virtualHosts."files.example.org" = {
      root = "/srv/files";
      locations."/".extraConfig = "autoindex on;";
    };
  };
}
