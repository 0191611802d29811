# Declares options, wraps their definitions (mkIf, mkForce...), and merges those into one value.
# A definition is `{ file, value }`.
lib: with builtins; rec {
  mkOption = option: { _type = "option"; type = lib.types.unspecified; } // option;
  mkEnableOption = _: option lib.types.bool false;
  # The stand-in's own shorthands.
  option = type: default: mkOption { inherit type default; };
  maybe = type: option (lib.types.nullOr type) null;
  flag = option lib.types.bool;
  accepted = option lib.types.anything null;

  mkIf = condition: content: { _type = "if"; inherit condition content; };
  mkMerge = contents: { _type = "merge"; inherit contents; };
  mkOverride = priority: content: { _type = "override"; inherit priority content; };
  mkOrder = priority: content: { _type = "order"; inherit priority content; };
  mkOptionDefault = mkOverride 1500;
  mkDefault = mkOverride 1000;
  mkForce = mkOverride 50;
  mkBefore = mkOrder 500;
  mkAfter = mkOrder 1500;

  showOption = lib.concatMapStringsSep "." (name: if match "[A-Za-z_][A-Za-z0-9_'-]*" name == null then toJSON name else name);
  showDefinitions = lib.concatMapStrings ({ file, value }:
    "\n- In `${file}': ${if isAttrs value || isList value || isFunction value then "<${typeOf value}>" else toJSON value}");

  # The definitions that survive their conditions and the strongest priority, in merging order.
  winners = definitions:
    let
      flatten = definition@{ value, ... }:
        let inner = value: flatten (definition // { inherit value; }); in
        {
          "if" = lib.optionals value.condition (inner value.content);
          merge = concatMap inner value.contents;
        }.${value._type or ""} or [ definition ];
      rank = kind: default: { value, ... }: if value._type or "" == kind then value.priority else default;
      unwrap = kind: definition@{ value, ... }:
        if value._type or "" == kind then definition // { value = value.content; } else definition;
      all = concatMap flatten definitions;
      priority = foldl' (best: next: if next < best then next else best) 9999 (map (rank "override" 100) all);
      strongest = concatMap (d: flatten (unwrap "override" d)) (filter (d: rank "override" 100 d == priority) all);
    in
    {
      inherit priority;
      list = map (unwrap "order") (sort (a: b: rank "order" 1000 a < rank "order" 1000 b) strongest);
    };

  mergeAs = type: path: definitions:
    let wrong = filter (d: !type.check d.value) definitions; in
    if definitions == [ ] then
      throw "The option `${showOption path}' was accessed but has no value defined."
    else if wrong != [ ] then
      throw "A definition for option `${showOption path}' is not of type `${type.description}'. Definition values:${showDefinitions wrong}"
    else
      type.merge path definitions;
}
