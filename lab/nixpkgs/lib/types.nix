# Option types: each checks one definition and merges several.
lib: with builtins;
let
  values = catAttrs "value";
  every = check: all (definition: check definition.value);
  isText = value: isString value || isPath value || value ? outPath;

  agree = path: definitions:
    let first = (head definitions).value; in
    if every (value: value == first) (tail definitions) then first
    else throw "The option `${lib.showOption path}' has conflicting definition values:${lib.showDefinitions definitions}\nUse `lib.mkForce value` or `lib.mkDefault value` on one of them.";

  type = description: check: merge: { inherit description check merge; };
  scalar = description: check: type description check agree;
in
rec {
  bool = scalar "boolean" isBool;
  int = scalar "signed integer" isInt;
  ints.positive = scalar "positive integer" (value: isInt value && value > 0);
  port = scalar "16 bit unsigned integer" (value: isInt value && value >= 0 && value < 65536);
  str = scalar "string" isString;
  path = scalar "absolute path" (value: isText value && lib.hasPrefix "/" (toString value));
  package = scalar "package" (value: value ? outPath || isText value && lib.hasPrefix storeDir (toString value));
  enum = choices: scalar "one of ${toJSON choices}" (value: elem value choices);
  raw = scalar "raw value" (_: true);
  lines = type "strings concatenated with \"\\n\"" isString (_: definitions: concatStringsSep "\n" (values definitions));
  attrs = type "attribute set" isAttrs (_: definitions: foldl' (a: b: a // b) { } (values definitions));

  unspecified = type "unspecified value" (_: true) (path: definitions:
    if every isList definitions then concatLists (values definitions) else agree path definitions);

  anything = type "anything" (_: true) (path: definitions:
    if every (value: isAttrs value && !isText value) definitions then (attrsOf anything).merge path definitions
    else agree path definitions);

  either = a: b: type "${a.description} or ${b.description}" (value: a.check value || b.check value) (path: definitions:
    if every a.check definitions then a.merge path definitions
    else if every b.check definitions then b.merge path definitions
    else agree path definitions);
  nullOr = either (scalar "null" isNull);
  oneOf = choices: foldl' either (head choices) (tail choices);

  coercedTo = from: convert: to: type "${to.description} or ${from.description}" (value: from.check value || to.check value)
    (path: definitions: to.merge path (map (d: if from.check d.value then d // { value = convert d.value; } else d) definitions));

  listOf = item: type "list of ${item.description}" isList (path: concatMap ({ file, value }:
    concatMap (value: map (d: lib.mergeAs item path [ d ]) (lib.winners [{ inherit file value; }]).list) value));

  attrsWith = prune: item: type "attribute set of ${item.description}" isAttrs (path: definitions:
    let byName = map ({ file, value }: mapAttrs (_: value: { inherit file value; }) value) definitions; in
    mapAttrs (name: lib.mergeAs item (path ++ [ name ])) (prune (zipAttrsWith (_: found: (lib.winners found).list) byName)));
  attrsOf = attrsWith (lib.filterAttrs (_: found: found != [ ]));
  lazyAttrsOf = attrsWith lib.id;

  submodule = module: type "submodule" (value: isAttrs value || isFunction value) (path: definitions:
    (lib.evalModules {
      prefix = path;
      specialArgs.name = elemAt path (length path - 1);
      modules = lib.toList module ++ map
        ({ file, value }: { _file = file; } // (if isFunction value then { imports = [ value ]; } else { config = value; }))
        definitions;
    }).config);
}
