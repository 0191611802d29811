# The text of nginx.conf, its sections in the order that NixOS gives them.
lib: cfg:
let
  directive = name: value: lib.optionalString (value != null) "${name} ${if lib.isPath value then "${value}" else toString value};";

  location = each: ''
    location ${each.name} {
      ${directive "proxy_pass" each.proxyPass}
      ${directive "index" each.index}
      ${directive "try_files" each.tryFiles}
      ${directive "root" each.root}
      ${directive "alias" each.alias}
      ${directive "return" each.return}
      ${each.extraConfig}
    }
  '';

  server = host:
    let
      tls = host.forceSSL || host.addSSL || host.onlySSL;
      listen = port: lib.concatMapStrings
        (address: "listen ${address}:${port}${lib.optionalString host.default " default_server"};\n") [ "0.0.0.0" "[::0]" ];
      names = directive "server_name" ([ host.serverName ] ++ host.serverAliases);
      challenge = lib.optionalString host.enableACME "location ^~ /.well-known/acme-challenge/ { root /var/lib/acme/acme-challenge; }";
      locations = lib.sort (a: b: a.priority < b.priority) (lib.mapAttrsToList (name: each: each // { inherit name; }) host.locations);
    in
    lib.optionalString host.forceSSL ''
      server {
        ${listen "80"}
        ${names}
        location / { return 301 https://$host$request_uri; }
        ${challenge}
      }
    '' + ''
      server {
        ${lib.optionalString tls (listen "443 ssl")}
        ${lib.optionalString (!host.forceSSL && !host.onlySSL) (listen "80")}
        ${names}
        ${lib.optionalString tls "http2 on; ssl_certificate ${host.sslCertificate}; ssl_certificate_key ${host.sslCertificateKey};"}
        ${directive "root" host.root}
        ${challenge}
        ${lib.concatMapStrings location locations}
        ${host.extraConfig}
      }
    '';
in
''
  pid /run/nginx/nginx.pid;
  error_log stderr;
  daemon off;
  events { }
  http {
    include /lab/mime.types;
    types_hash_max_size 2688;
    default_type application/octet-stream;
    # NixOS compiles these paths in.
    access_log /var/log/nginx/access.log;
    ${lib.concatMapStrings (use: "${use}_temp_path /tmp/nginx_${use}; ") [ "client_body" "proxy" "fastcgi" "uwsgi" "scgi" ]}
    ssl_protocols TLSv1.2 TLSv1.3;
    ${lib.optionalString cfg.recommendedGzipSettings ''
      gzip on; gzip_static on; gzip_vary on; gzip_comp_level 5; gzip_min_length 256;
      gzip_types application/atom+xml application/javascript application/json application/xml image/svg+xml
        text/css text/javascript text/markdown text/plain text/xml;
    ''}
    ${directive "map_hash_bucket_size" cfg.mapHashBucketSize}
    ${directive "map_hash_max_size" cfg.mapHashMaxSize}
    ${directive "server_names_hash_bucket_size" cfg.serverNamesHashBucketSize}
    map $http_upgrade $connection_upgrade { default upgrade; "" close; }
    client_max_body_size 10m;
    server_tokens off;
    ${cfg.commonHttpConfig}
    ${lib.concatMapStrings server (lib.attrValues cfg.virtualHosts)}
    ${cfg.appendHttpConfig}
  }
''
