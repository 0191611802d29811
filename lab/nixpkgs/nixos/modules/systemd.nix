# Unit files for the system's and the users' service managers, and tmpfiles rules.
{ config, lib, pkgs, ... }:
let
  inherit (lib) option types optionalAttrs;
  names = option (types.listOf types.str) [ ];
  settings = option (types.attrsOf types.unspecified) { };
  relations = {
    after = "After"; before = "Before"; wants = "Wants"; requires = "Requires"; requisite = "Requisite"; bindsTo = "BindsTo";
    partOf = "PartOf"; conflicts = "Conflicts"; onFailure = "OnFailure"; onSuccess = "OnSuccess";
  };
  sections = { service = "Service"; timer = "Timer"; socket = "Socket"; path = "Path"; target = null; };
  scripts = {
    preStart = "ExecStartPre"; script = "ExecStart"; postStart = "ExecStartPost";
    reload = "ExecReload"; preStop = "ExecStop"; postStop = "ExecStopPost";
  };
  triggers = list: lib.mkIf (list != [ ])
    "${pkgs.writeText "triggers" (toString (map (trigger: if lib.isPath trigger then "${trigger}" else trigger) list))}";

  common = kind: { config, ... }: {
    options = lib.mapAttrs (_: _: names) relations // {
      enable = lib.flag true;
      description = option types.str "";
      wantedBy = names;
      requiredBy = names;
      restartTriggers = option (types.listOf types.unspecified) [ ];
      reloadTriggers = option (types.listOf types.unspecified) [ ];
      startLimitIntervalSec = lib.maybe types.int;
      startLimitBurst = lib.maybe types.int;
      overrideStrategy = lib.maybe (types.enum [ "asDropin" ]);
      unitConfig = settings;
      "${kind}Config" = settings;
    };
    config.unitConfig = lib.mapAttrs' (name: key: lib.nameValuePair key (lib.mkIf (config.${name} != [ ]) (toString config.${name}))) relations // {
      Description = lib.mkIf (config.description != "") config.description;
      StartLimitIntervalSec = lib.mkIf (config.startLimitIntervalSec != null) config.startLimitIntervalSec;
      StartLimitBurst = lib.mkIf (config.startLimitBurst != null) config.startLimitBurst;
      X-Restart-Triggers = triggers config.restartTriggers;
      X-Reload-Triggers = triggers config.reloadTriggers;
    };
  };

  service = { name, config, ... }: {
    options = lib.mapAttrs (_: _: option types.lines "") scripts // {
      path = option (types.listOf (types.either types.package types.str)) [ ];
      environment = option (types.attrsOf (types.nullOr (types.either types.str types.path))) { };
      restartIfChanged = lib.flag true;
      reloadIfChanged = lib.flag false;
      stopIfChanged = lib.flag true;
      startAt = option (types.coercedTo types.str lib.toList (types.listOf types.str)) [ ];
    };
    config = {
      path = lib.mkAfter (with pkgs; [ coreutils findutils gnugrep gnused systemd ]);
      environment.PATH = lib.makeBinPath config.path;
      serviceConfig = lib.mapAttrs'
        (script: key: lib.nameValuePair key (lib.mkIf (config.${script} != "")
          "${pkgs.writeShellScript "unit-script-${name}-${script}" "set -e\n${config.${script}}"}"))
        scripts;
    };
  };

  socket = { config, ... }: {
    options.listenStreams = names;
    config.socketConfig.ListenStream = lib.mkIf (config.listenStreams != [ ]) config.listenStreams;
  };

  timersFor = services: lib.mapAttrs
    (_: service: { wantedBy = [ "timers.target" ]; timerConfig.OnCalendar = service.startAt; })
    (lib.filterAttrs (_: service: service.enable && service.startAt != [ ]) services);

  units = lib.mapAttrs'
    (kind: _: lib.nameValuePair "${kind}s"
      (option (types.attrsOf (types.submodule [ (common kind) ({ inherit service socket; }.${kind} or { }) ])) { }))
    sections;

  show = value: if lib.isBool value then lib.boolToString value else if lib.isPath value then "${value}" else toString value;
  lines = attrs: lib.concatStrings (lib.mapAttrsToList (key: value: lib.concatMapStrings (one: "${key}=${show one}\n") (lib.toList value)) attrs);

  render = kind: unit: "[Unit]\n${lines unit.unitConfig}\n" + lib.optionalString (kind != "target") "[${sections.${kind}}]\n" + lines (optionalAttrs (kind == "service") {
    Environment = lib.mapAttrsToList (name: value: lib.toJSON "${name}=${value}") (lib.filterAttrs (_: value: value != null) unit.environment);
    X-RestartIfChanged = unit.restartIfChanged;
    X-ReloadIfChanged = unit.reloadIfChanged;
    X-StopIfChanged = unit.stopIfChanged;
  }) + lines unit."${kind}Config";

  install = kind: name: unit:
    let
      file = lib.escapeShellArg "${name}.${kind}";
      place = if unit.overrideStrategy == null then ">${file}" else "| install -Dm644 /dev/stdin ${file}.d/overrides.conf";
      link = suffix: lib.concatMapStrings (target: "link ${file} ${lib.escapeShellArg "${target}.${suffix}"}\n");
    in
    if !unit.enable then "ln -s /dev/null ${file}\n"
    else "printf %s ${lib.escapeShellArg (render kind unit)} ${place}\n" + link "wants" unit.wantedBy + link "requires" unit.requiredBy;

  folder = name: scope: pkgs.runCommand name { } (''
    mkdir $out
    cd $out
    link() { [[ -d $2 ]] || mkdir "$2"; ln -sf "../$1" "$2/"; }
  '' + lib.concatMapStrings (kind: lib.concatStrings (lib.mapAttrsToList (install kind) scope."${kind}s")) (lib.attrNames sections));
in
{
  options.systemd = units // {
    user = units;
    package = option types.package pkgs.systemd;
    tmpfiles.rules = names;
  };

  config.systemd.timers = timersFor config.systemd.services;
  config.systemd.user.timers = timersFor config.systemd.user.services;

  config.environment.etc = {
    "systemd/system".source = folder "system-units" config.systemd;
    "systemd/user".source = folder "user-units" config.systemd.user;
    "systemd/system.conf".text = "[Manager]\nDefaultEnvironment=PATH=${pkgs.systemd}/bin\n";
    "environment.d/50-path.conf".text = "PATH=${config.environment.sessionVariables.PATH}\n";
    "tmpfiles.d/00-nixos.conf".text = lib.concatLines config.systemd.tmpfiles.rules;
  };
}
