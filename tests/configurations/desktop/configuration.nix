# A laptop in a cupboard: the installer's one file, grown over the years. It has a desktop and its own nginx.
{ config, pkgs, ... }:

{
  imports = [ ./hardware-configuration.nix ];

  boot.loader.systemd-boot.enable = true;
  boot.loader.systemd-boot.configurationLimit = 10;
  boot.loader.efi.canTouchEfiVariables = true;

  networking.hostName = "cupboard";
  networking.networkmanager.enable = true;
  networking.firewall.allowedTCPPorts = [ 80 443 3389 ];
  networking.firewall.allowedUDPPorts = [ 5353 ];

  time.timeZone = "Europe/Lisbon";
  i18n.defaultLocale = "en_GB.UTF-8";
  console.keyMap = "uk";

  # The lid stays shut.
  services.logind.settings.Login = {
    HandleLidSwitch = "ignore";
    HandleLidSwitchExternalPower = "ignore";
  };

  services.xserver = {
    enable = true;
    xkb.layout = "gb";
    displayManager.lightdm.enable = true;
    desktopManager.xfce.enable = true;
  };
  services.xrdp = {
    enable = true;
    defaultWindowManager = "xfce4-session";
  };

  security.rtkit.enable = true;
  services.pipewire = {
    enable = true;
    alsa.enable = true;
    pulse.enable = true;
  };

  users.users.ops = {
    isNormalUser = true;
    description = "Operator";
    extraGroups = [ "wheel" "networkmanager" "audio" ];
    openssh.authorizedKeys.keys = [ "ssh-ed25519 AAAAexample ops@example.org" ];
  };

  services.openssh = {
    enable = true;
    settings = {
      PermitRootLogin = "no";
      PasswordAuthentication = false;
    };
  };

  security.acme = {
    acceptTerms = true;
    defaults.email = "admin@example.org";
  };

  services.nginx = {
    enable = true;
    recommendedGzipSettings = true;
    recommendedProxySettings = true;
    recommendedTlsSettings = true;
    appendHttpConfig = ''
      map $request_uri $moved {
        default "";
        /about.html /about/;
      }
    '';

    virtualHosts."example.org" = {
      default = true;
      forceSSL = true;
      enableACME = true;
      root = "/var/www/blog/_site";
      locations."/".tryFiles = "$uri $uri/ =404";
      extraConfig = ''
        if ($moved) { return 301 $moved; }
      '';
    };
    virtualHosts."stream.example.org" = {
      forceSSL = true;
      enableACME = true;
      locations."/" = {
        proxyPass = "http://127.0.0.1:8000";
        proxyWebsockets = true;
      };
    };
  };
  systemd.tmpfiles.rules = [ "d /var/www/blog 0755 ops ${config.services.nginx.group} -" ];

  systemd.services.stream = {
    description = "The live stream";
    wantedBy = [ "multi-user.target" ];
    after = [ "network.target" ];
    serviceConfig = {
      ExecStart = "${pkgs.python3}/bin/python3 /srv/stream/main.py";
      User = "ops";
      Restart = "on-failure";
    };
  };

  environment.systemPackages = with pkgs; [ git htop tmux vim wget ];

  nix.gc = {
    automatic = true;
    options = "--delete-older-than 30d";
  };

  system.stateVersion = "24.11";
}
