# evalModules: follows imports, and matches every definition with its option.
lib: with builtins;
arguments@{ modules, specialArgs ? { }, prefix ? [ ] }:
let
  call = f:
    let given = { inherit lib options config extendModules; } // specialArgs; in
    f (mapAttrs (name: _: config._module.args.${name} or (throw "attribute '${name}' missing")) (functionArgs f) // given);

  load = parent: index: source:
    let
      onDisk = isPath source || isString source;
      path = toString source + lib.optionalString (pathExists (toString source + "/default.nix")) "/default.nix";
      loaded = if onDisk then import source else source;
      body = if isFunction loaded then call loaded else loaded;
      file = toString (body._file or (if onDisk then path else parent.file));
      rest = removeAttrs body [ "_file" "key" "imports" "options" "config" "meta" ];
    in
    {
      key = if onDisk then path else body.key or "${parent.key}:${toString index}";
      inherit file;
      imports = body.imports or [ ];
      options = body.options or { };
      value =
        if !(body ? options || body ? config) then rest
        else if rest == { } then body.config or { }
        else throw "Module `${file}' has an unsupported attribute `${head (attrNames rest)}'. Beside `config' or `options', it belongs inside `config'.";
    };
  importsOf = module: lib.imap0 (load module) module.imports;

  builtIn.options._module.args = lib.option (lib.types.lazyAttrsOf lib.types.raw) { };
  # NixOS too merges lists starting from the module that it found last.
  all = lib.reverseList (genericClosure {
    startSet = importsOf { key = ""; file = "<unknown-file>"; imports = modules ++ [ builtIn ]; };
    operator = importsOf;
  });

  isOption = value: value._type or "" == "option";

  # Moves a wrapper onto the attributes under it, so that no condition is forced too early.
  spread = path: definition@{ file, value }:
    let
      inner = value: spread path { inherit file value; };
      rewrap = map (mapAttrs (_: d: d // { value = value // { content = d.value; }; })) (inner value.content);
    in
    if !isAttrs value then throw "`${lib.showOption path}' is a set of options, not an option. Definition values:${lib.showDefinitions [ definition ]}"
    else { merge = concatMap inner value.contents; "if" = rewrap; override = rewrap; }.${value._type or ""}
      or [ (mapAttrs (_: value: { inherit file value; }) value) ];

  evaluate = path: option: definitions:
    let
      won = lib.winners (lib.optional (option ? default) { file = "<default>"; value = lib.mkOptionDefault option.default; } ++ definitions);
    in
    option // {
      value = addErrorContext "while evaluating the option `${lib.showOption path}':"
        (option.apply or lib.id (lib.mergeAs option.type path won.list));
      isDefined = won.list != [ ];
      highestPrio = won.priority;
      definitions = catAttrs "value" won.list;
      files = catAttrs "file" won.list;
    };

  match = path: declarations: definitions:
    let
      declared = zipAttrsWith (_: lib.id) declarations;
      defined = zipAttrsWith (_: lib.id) (concatMap (spread path) definitions);
      children = mapAttrs
        (name: found:
          let here = path ++ [ name ]; in
          if !any isOption found then match here found (defined.${name} or [ ])
          else if length found > 1 then throw "The option `${lib.showOption here}' is already declared."
          else rec { options = evaluate here (head found) (defined.${name} or [ ]); config = options.value; unknown = [ ]; })
        declared;
    in
    {
      options = mapAttrs (_: child: child.options) children;
      config = mapAttrs (_: child: child.config) children;
      unknown = concatMap (child: child.unknown) (attrValues children) ++ lib.mapAttrsToList
        (name: found: "The option `${lib.showOption (path ++ [ name ])}' does not exist. Definition values:${lib.showDefinitions found}")
        (removeAttrs defined (attrNames declared));
    };

  tree = match prefix (catAttrs "options" all) (map ({ file, value, ... }: { inherit file value; }) all);
  inherit (tree) options config;
  extendModules = more: lib.evalModules (arguments // {
    modules = modules ++ more.modules or [ ];
    specialArgs = specialArgs // more.specialArgs or { };
  });
in
{
  inherit options;
  config = if tree.unknown == [ ] then removeAttrs config [ "_module" ] else throw (head tree.unknown);
  inherit extendModules;
}
