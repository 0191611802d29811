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

# Brings the flake's lock or the channels up to date. FLAKE is empty for a system built from channels.
upgrade_inputs() {
  if [[ -n $1 ]]; then
    (cd "$1" && nix_flakes flake update --flake "path:$1")
  else
    nix-channel --update
  fi
}

# Builds STAGE/nixos and links STAGE/result. With PLATFORM it is for another machine, and needs Nix alone.
build_system() {
  local stage=$1 flake=$2 attribute=$3 platform=$4
  shift 4
  cd "$stage" || return
  # A lock that does not fit its flake is an error, never a silent update.
  [[ -z $flake || ! -e $flake/flake.lock ]] || set -- --no-update-lock-file "$@"
  # As a variable, the configuration's path would enter a system that keeps a copy of it.
  unset NIXOS_CONFIG
  [[ -n $flake ]] || set -- -I "nixos-config=$stage/nixos/configuration.nix" "$@"
  if [[ -n $flake && -n $platform ]]; then
    nix_flakes build --print-build-logs "path:$flake#nixosConfigurations.\"$attribute\".config.system.build.toplevel" "$@"
  elif [[ -n $flake ]]; then
    nixos-rebuild build --flake "path:$flake#$attribute" "$@"
  elif [[ -n $platform ]]; then
    nix-build '<nixpkgs/nixos>' -A system --argstr system "$platform" "$@"
  elif [[ -e /etc/nixos/system.nix || ${NIX_PATH-} == *nixos-system=* ]]; then
    # nixos-rebuild would build that file, whatever it is told.
    nix-build '<nixpkgs/nixos>' -A system "$@"
  else
    nixos-rebuild build --no-flake "$@"
  fi 2>&1 | hide_secret_module
  [[ -e $stage/result/bin/switch-to-configuration ]]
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
  found=$(nix-store --query --deriver "$1/result" | xargs nix-store --query --requisites 2>/dev/null | grep '\.drv$' |
    xargs grep -ahoF -e "$1/nixos/" 2>/dev/null | head -n 1) || true
  [[ -n $found ]] || return 0
  echo "error: the system names a file of the configuration by its place on the builder, which the host cannot read"
  echo "Look for \`toString ./FILE\` or a unit setting like \`EnvironmentFile = ./FILE\`, and use a [[secret]] or \"\${./FILE}\"."
  return 1
}

# Prints `@built`, the system, its closure with dependencies first, an empty line, and the flake's lock.
errand_build() {
  local stage=$1 folder=$2 attribute=$3 platform=$4 upgrade=$5 flags=("${@:6}") flake
  flake=${folder:+$stage/nixos/$folder}
  # shellcheck disable=SC2064
  trap "rm -rf $(printf %q "$stage/nixos")" EXIT
  [[ -z $upgrade ]] || upgrade_inputs "$flake" >&2
  build_system "$stage" "$flake" "$attribute" "$platform" "${flags[@]}" >&2
  refuse_own_paths "$stage" >&2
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
