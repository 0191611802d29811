# Helpers for lists, strings and attribute sets.
lib: with builtins; rec {
  id = value: value;
  optional = condition: item: if condition then [ item ] else [ ];
  optionals = condition: items: if condition then items else [ ];
  optionalString = condition: text: if condition then text else "";
  optionalAttrs = condition: attrs: if condition then attrs else { };
  toList = value: if isList value then value else [ value ];
  reverseList = foldl' (rest: item: [ item ] ++ rest) [ ];
  unique = foldl' (seen: item: seen ++ optional (!elem item seen) item) [ ];
  imap0 = f: items: genList (index: f index (elemAt items index)) (length items);

  nameValuePair = name: value: { inherit name value; };
  genAttrs = names: f: listToAttrs (map (name: nameValuePair name (f name)) names);
  mapAttrsToList = f: attrs: attrValues (mapAttrs f attrs);
  mapAttrs' = f: attrs: listToAttrs (mapAttrsToList f attrs);
  filterAttrs = keep: attrs: removeAttrs attrs (filter (name: !keep name attrs.${name}) (attrNames attrs));
  isDerivation = value: value.type or null == "derivation";

  concatStrings = concatStringsSep "";
  concatMapStrings = f: items: concatStrings (map f items);
  concatMapStringsSep = separator: f: items: concatStringsSep separator (map f items);
  concatLines = concatMapStrings (line: line + "\n");
  hasPrefix = prefix: text: substring 0 (stringLength prefix) text == prefix;
  escapeShellArg = value: "'${replaceStrings [ "'" ] [ "'\\''" ] (toString value)}'";
  escapeShellArgs = concatMapStringsSep " " escapeShellArg;
  boolToString = value: if value then "true" else "false";

  makeBinPath = concatMapStringsSep ":" (package: "${package}/bin");
  getExe' = package: program: "${package}/bin/${program}";
  getExe = package: getExe' package (package.meta.mainProgram or package.name);
  version = replaceStrings [ "\n" ] [ "" ] (readFile ../.version);
}
