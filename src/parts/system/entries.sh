# shellcheck shell=bash
# honeyctl's entries in /etc/nixos: what decides which configuration nixos-rebuild builds. Whatever else is there is
# left alone, as the system may read it while it runs. A PART with no `nixos/` leaves all of /etc/nixos alone, and one
# with no `with-lock` leaves flake.lock.
#
# Reads: the part's folder. Owns: those entries, and $STATE/live/system.

# shellcheck source=src/parts/system/stage.sh
. "${BASH_SOURCE[0]%/*}/stage.sh"

ENTRIES=(configuration.nix flake.nix flake.lock system.nix honeyctl)

save_entries() {
  local entry
  [[ -d $txn/next/system/nixos && ! -e $txn/next/system/no-fleet ]] || return 0
  [[ ! -L /etc/nixos ]] || cp -P /etc/nixos "$1/link"
  mkdir "$1/nixos"
  : >"$1/with-lock"
  for entry in "${ENTRIES[@]}"; do
    if [[ -e /etc/nixos/$entry || -L /etc/nixos/$entry ]]; then cp -a "/etc/nixos/$entry" "$1/nixos/"; fi
  done
}

# What the first of DEPLOYS left alone is still as it was when a later one saved it.
recall_entries() {
  local n later
  for n in "${@:3}"; do
    later=$STATE/history/$n/before/system
    if [[ ! -d $1/nixos && -d $later/nixos ]]; then
      cp -a "$later"/{nixos,lin[k],with-loc[k]} "$1/"
    elif [[ -d $1/nixos && ! -e $1/with-lock && -e $later/with-lock ]]; then
      : >"$1/with-lock"
      [[ ! -e $later/nixos/flake.lock && ! -L $later/nixos/flake.lock ]] || cp -a "$later/nixos/flake.lock" "$1/nixos/"
    fi
  done
}

# Makes PART's flake.nix lead to the flake of REFERENCE. That lies outside /etc/nixos, where no other user can read
# it, and where no git repository around it could hide its files from Nix.
write_flake_entry() {
  local root=${2#*@stage@/} query='' dir='' hash
  if [[ $root == *\?* ]]; then query="${root#*\?}&" root=${root%%\?*}; fi
  if [[ $query == *dir=* ]]; then dir=${query##*dir=} && dir=${dir%&} && dir=/$(printf %b "${dir//%/\\x}"); fi
  rm -rf "${1:?}/nixos/$root/.git"
  mv "$1/nixos/honeyctl" "$1/live/honeyctl"
  ln -s "$STATE/live/system/honeyctl" "$1/nixos/honeyctl"
  # Nix sees no file in a repository that does not track it, but nixos-rebuild follows a link out of there.
  if [[ -e /etc/nixos/.git ]] && ! grep -qsa flake.nix /etc/nixos/.git/index || [[ -e /etc/.git ]] && ! grep -qsa nixos/flake.nix /etc/{,nixos/}.git/index; then
    ln -s "$root$dir/flake.nix" "$1/nixos/flake.nix"
  else
    hash=$(nix_flakes hash path "$1/live/$root")
    hash=${hash//+/%2B}
    printf '# Written by honeyctl. The flake that was deployed is in %s.\n{\n  outputs = _: (builtins.getFlake "%s").outputs;\n}\n' \
      "$root$dir" "path:$STATE/live/system/$root?${query}narHash=${hash//=/%3D}" >"$1/nixos/flake.nix"
    chmod 644 "$1/nixos/flake.nix"
    : >"$1/with-lock"
  fi
  if [[ -L $1/nixos/flake.nix ]]; then hash=$(sha256sum <"$1/live/$root$dir/flake.nix"); else hash=$(sha256sum <"$1/nixos/flake.nix"); fi
  echo "entry ${hash%% *}" >>"$1/live/record"
}

# Completes PART with RECORD, which says what its system was built from.
prepare_entries() {
  local flake=$'\nflake ([^\n]*)'
  if [[ ! -d $txn/before/system/nixos ]]; then
    # With no fleet. What a fleet has left stays, for /etc/nixos may lead to it.
    rm -rf "$1/nixos"
    if [[ -d $txn/before/system/live ]]; then cp -a "$txn/before/system/live" "$1/"; else mkdir "$1/live"; fi
    printf '%s\n' "$2" >"$1/live/external"
  else
    mkdir -p "$1/live"
    printf '%s\n' "$2" >"$1/live/record"
    [[ ! $2 =~ $flake ]] || write_flake_entry "$1" "${BASH_REMATCH[1]}"
  fi
  chmod 700 "$1/live"
}

put_entries() {
  local entry
  put_live "$1"
  [[ -d $1/nixos ]] || return 0
  if [[ -L $1/link ]]; then
    if [[ ! -L /etc/nixos ]]; then
      mkdir -p "$STATE/kept/$id"
      [[ ! -e /etc/nixos ]] || mv -T --backup=numbered /etc/nixos "$STATE/kept/$id/nixos"
      cp -PT "$1/link" /etc/nixos
    fi
    return
  fi
  # A link leads into somebody's repository, which is not ours to write in.
  if [[ -L /etc/nixos ]]; then
    rm -rf /etc/nixos.honeyctl
    mkdir /etc/nixos.honeyctl
    tar -C /etc/nixos/ --exclude=./.git -cf - . | tar -C /etc/nixos.honeyctl -xpf -
    # A closed home folder may be all that kept these files private.
    anyone_may_enter /etc/nixos || chmod go= /etc/nixos.honeyctl
    rm /etc/nixos
    mv /etc/nixos.honeyctl /etc/nixos
  fi
  [[ -d /etc/nixos ]] || install -d -m 755 /etc/nixos
  for entry in "${ENTRIES[@]}"; do
    [[ $entry != flake.lock || -e $1/with-lock ]] || continue
    rm -rf "/etc/nixos/${entry:?}"
    if [[ -e $1/nixos/$entry || -L $1/nixos/$entry ]]; then cp -a "$1/nixos/$entry" /etc/nixos/; fi
  done
}
