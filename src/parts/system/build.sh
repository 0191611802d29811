# shellcheck shell=bash
# Evaluates and builds a staged system, wherever that is: on its host, a build host or the workstation.
# It keeps to what the bash of macOS knows.
#
# Reads: STAGE/nixos. Owns: STAGE/result, and on a builder ~/.cache/honeyctl.

# Nix quotes the source around a mistake and the values that clash. Neither may show a secrets.nix.
hide_secret_module() {
  local line quiet=''
  while IFS= read -r line || [[ -n $line ]]; do
    case $line in
    *secrets.nix\':*) quiet=value line="${line%%secrets.nix\':*}secrets.nix'" ;;
    *secrets.nix:[0-9]*) quiet=source ;;
    *[0-9]\|* | *\ \|\ *) [[ -z $quiet ]] || continue ;;
    *"- In "* | *"error:"* | *" at /"*) quiet='' ;;
    *) [[ $quiet != value ]] || continue ;;
    esac
    printf '%s\n' "$line"
  done
}

nix_flakes() {
  nix --extra-experimental-features 'nix-command flakes' "$@"
}

# Brings the lock in the folder FLAKE up to date, or with none the channels. REFERENCE is that flake's.
upgrade_inputs() {
  local reference=${2/git+file:\/\//path:}
  if [[ -n $1 ]]; then (cd "$1" && nix_flakes flake update --flake "$reference"); else nix-channel --update; fi
}

# The path of a flake's system. A name with dots in it may be a whole path, as that of a Colmena node is.
system_attribute() {
  local reference=$1 name=$2
  shift 2
  if [[ $name == *.* && $(nix_flakes eval "$reference#nixosConfigurations" --apply "builtins.hasAttr \"$name\"" "$@" 2>/dev/null) != true ]]; then
    echo "$name.config.system.build.toplevel"
  else
    echo "nixosConfigurations.\"$name\".config.system.build.toplevel"
  fi
}

# Builds a system and links STAGE/result. REFERENCE is a flake, `nix-file:` and a file, a derivation, or nothing for
# STAGE/nixos/configuration.nix. With PLATFORM it is for another machine, and needs Nix alone.
build_system() {
  local stage=$1 reference=$2 attribute=$3 platform=$4 result=(--out-link "$1/result")
  shift 4
  # As a variable, the configuration's path would enter a system that keeps a copy of it.
  [[ -n $reference ]] || unset NIXOS_CONFIG
  [[ -n $reference ]] || set -- -I "nixos-config=$stage/nixos/configuration.nix" "$@"
  if [[ $reference == /nix/store/*.drv ]]; then
    nix-store --add-root "$stage/result" --realise "$reference"
  elif [[ $reference == nix-file:* ]]; then
    nix-build "${reference#nix-file:}" -A "${attribute:+$attribute.}config.system.build.toplevel" "${result[@]}" "$@"
  elif [[ -n $reference && (-n $platform || $attribute == *.*) ]]; then
    nix_flakes build --print-build-logs "$reference#$(system_attribute "$reference" "$attribute" "$@")" "${result[@]}" "$@"
  elif [[ -n $reference ]]; then
    (cd "$stage" && nixos-rebuild build --flake "$reference#$attribute" "$@")
  elif [[ -n $platform ]]; then
    nix-build '<nixpkgs/nixos>' -A system --argstr system "$platform" "${result[@]}" "$@"
  elif [[ -e /etc/nixos/system.nix || ${NIX_PATH-} == *nixos-system=* ]]; then
    # nixos-rebuild would build that file, whatever it is told.
    nix-build '<nixpkgs/nixos>' -A system "${result[@]}" "$@"
  else
    (cd "$stage" && nixos-rebuild build --no-flake "$@")
  fi 2>&1 | hide_secret_module
  [[ -e $stage/result/bin/switch-to-configuration ]]
}

# Nix has copied the staged flake into a store that every user can read. It deletes no copy that a system refers to.
forget_source() {
  local root=${1#*:} dir='' copy
  root=${root%%\?*}
  if [[ $1 == *dir=* ]]; then dir=${1##*dir=} && dir=$(printf %b "${dir//%/\\x}"); fi
  for copy in /nix/store/*-source; do
    if [[ -f $copy/$dir/flake.nix ]] && cmp -s "$root/$dir/flake.nix" "$copy/$dir/flake.nix"; then
      nix-store --delete "$copy" >/dev/null 2>&1 || true
    fi
  done
}

# The derivations of the system in STAGE, and their sources.
recipes() {
  nix-store --query --deriver "$1/result" | xargs nix-store --query --requisites 2>/dev/null || true
}

# Nix passes over an -I that leads nowhere, and for these two names it would then take the machine's own.
require_includes() {
  while (($# > 1)); do
    if [[ ($1 == -I || $1 == --include) && ($2 == nixpkgs=/* || $2 == nixos-config=/*) && ! -e ${2#*=} ]]; then
      echo "error: -I names ${2#*=}, which is not on $HOSTNAME, where the system is evaluated: mend the path" >&2
      return 1
    fi
    shift
  done
}

# Builds as build_system does, from STAGE/nixos, where `@stage@` in REFERENCE and the flags leads. FLAKE is the folder
# there whose lock is the fleet's. Says whether the system holds one of the words of MARKS.
build_staged() {
  local stage=$1 flake=${2:+$1/nixos/$2} reference=${3/@stage@/$1/nixos} attribute=$4 platform=$5 upgrade=$6 marks=$7 status=0 word
  shift 7
  for word; do shift && set -- "$@" "${word/@stage@/$stage/nixos}"; done
  require_includes "$@" || return
  [[ -z $upgrade ]] || upgrade_inputs "$flake" "$reference" >&2
  # A lock that does not fit its flake is an error, never a silent update.
  [[ -z $flake || ! -e $flake/flake.lock ]] || set -- --no-update-lock-file "$@"
  build_system "$stage" "$reference" "$attribute" "$platform" "$@" >&2 &
  wait "$!" || status=$?
  for word in "$reference" "$@"; do [[ $word != *:*"$stage/nixos/"* ]] || forget_source "$word"; done
  ((status == 0)) || return "$status"
  if [[ -n $marks && -n $(recipes "$stage" | xargs grep -lsaF -e "${marks// /$'\n'}" || true) ]]; then echo @stamped; fi
}

# The rest runs on a builder, as an ordinary user.

# Outside NixOS, only a login shell has Nix on its PATH.
find_nix() {
  hash nix 2>/dev/null || PATH=$PATH:$HOME/.nix-profile/bin:/nix/var/nix/profiles/default/bin
}

errand_version() {
  nix --version
}

errand_nixpkgs() {
  local path
  path=$(nix-instantiate --find-file nixpkgs)
  (cd "$path" && pwd -P)
}

# An empty folder at a path that is the same for each build of host NAME.
errand_stage() {
  local name=$1 stage
  stage=${XDG_CACHE_HOME:-$HOME/.cache}/honeyctl/$name
  rm -rf "$stage/nixos" "$stage/cache" "$stage/result"
  mkdir -p "$stage"
  chmod 700 "$stage"
  echo "$stage"
}

# A path that Nix turned into a string names the builder's folder, and would lead nowhere on the host.
refuse_own_paths() {
  local found
  found=$(recipes "$1" | grep '\.drv$' | xargs grep -ahoF -e "$1/nixos/" 2>/dev/null | head -n 1) || true
  [[ -n $found ]] || return 0
  echo "error: the system names a file of the configuration by its place on the builder, which the host cannot read"
  echo "Look for \`toString ./FILE\` or a unit setting like \`EnvironmentFile = ./FILE\`, and use a [[secret]] or \"\${./FILE}\"."
  return 1
}

errand_evaluate() {
  local reference=$1 attribute=$2 flags=("${@:3}")
  require_includes "${flags[@]}"
  if [[ $reference == nix-file:* ]]; then
    nix-instantiate "${reference#nix-file:}" -A "${attribute:+$attribute.}config.system.build.toplevel" "${flags[@]}" | sed 's/!.*//'
  else
    nix_flakes eval --raw "$reference#$(system_attribute "$reference" "$attribute" "${flags[@]}").drvPath" "${flags[@]}"
  fi
}

# A derivation and its sources are addressed by their content, so a store takes them from any user.
errand_send() {
  local derivation=$1 store=$2 port=$3
  NIX_SSHOPTS=${port:+-p $port} nix_flakes copy --derivation --substitute-on-destination --to "$store" "$derivation"
}

# Prints `@built`, the system, its closure with dependencies first, an empty line, and the flake's lock.
errand_build() {
  local stage=$1 folder=$2 reference=$3 attribute=$4 platform=$5 upgrade=$6 marks=$7 flags=("${@:8}") flake
  flake=${folder:+$stage/nixos/$folder}
  # shellcheck disable=SC2064
  trap "rm -rf $(printf %q "$stage/nixos")" EXIT
  build_staged "$stage" "$folder" "$reference" "$attribute" "$platform" "$upgrade" "$marks" "${flags[@]}"
  [[ ! -d $stage/nixos ]] || refuse_own_paths "$stage" >&2
  echo @built
  readlink "$stage/result"
  nix-store --query --requisites "$stage/result"
  echo
  [[ -z $flake || ! -f $flake/flake.lock ]] || cat "$flake/flake.lock"
}

# Prints a tar file of a binary cache that holds PATHS and no others.
errand_pack() {
  local stage=$1 paths=("${@:2}") cache path name
  cache=$stage/cache
  set -- "${paths[@]}"
  # shellcheck disable=SC2064
  trap "rm -rf $(printf %q "$cache")" EXIT
  mkdir "$cache"
  # A cache takes no path without an entry for each that it refers to. The host has those, so theirs are empty.
  nix-store --query --references "$@" | grep -vxFf <(printf '%s\n' "$@") | while read -r path; do
    name=${path##*/}
    printf 'StorePath: %s\nURL: none\nNarHash: sha256:%052d\nNarSize: 1\n' "$path" 0 >"$cache/${name%%-*}.narinfo"
  done || true
  nix_flakes copy --no-recursive --to "file://${cache// /%20}?compression=zstd" "$@" >&2
  tar -C "$cache" -cf - .
}
