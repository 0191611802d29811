# shellcheck shell=bash
# Removing old generations of the system, their boot entries, and what then is garbage in the store.
#
# Reads: the `before/system` of earlier deploys. Owns: the generations that it removes.

# shellcheck source=src/parts/system/switch.sh
. "${BASH_SOURCE[0]%/*}/switch.sh"

# Says why the generation LINK stays, if it does. BEFORE is what the last deploy of the system replaced.
why_kept() {
  local system
  [[ $(readlink "$PROFILE") != "${1##*/}" ]] || { echo default && return; }
  for system in "$1" "$1"/specialisation/*; do
    # Several generations may be one system, and the newest is enough.
    [[ -z ${held[$(readlink -f "$system")]-} ]] || continue
    [[ ! $system -ef /run/current-system ]] || { echo running && return; }
    [[ ! $system -ef /run/booted-system ]] || { echo booted && return; }
    [[ ! $system -ef $2/path && ! $system -ef $2/default ]] || { echo rollback && return; }
  done
}

# The store paths that are garbage once these LINKS are gone.
garbage() {
  nix-store --gc --print-dead 2>/dev/null
  (($#)) || return 0
  nix-store --gc --print-roots 2>/dev/null | grep -vFf <(printf '%s -> \n' "$@") | sed 's/.* -> //' | sort -u |
    xargs -r nix-store --query --requisites | sort -u | comm -13 - <(nix-store --query --requisites "$@" | sort -u)
}

job_collect() {
  local dry_run=$1 numbers n before='' link why links=() going=()
  local -A held
  find_numbers "$STATE/history"
  for n in "${numbers[@]}"; do
    [[ -e $STATE/history/$n/outcome.confirmed && -d $STATE/history/$n/before/system ]] || continue
    grep -qx 'command reboot' "$STATE/history/$n/entry" || { before=$STATE/history/$n/before/system && break; }
  done
  held[$(readlink -f "$PROFILE")]=yes
  while read -r link; do
    n=${link//[^0-9]/} why=$(why_kept "$link" "$before")
    say generation "$n" "$why" >&3
    if [[ -n $why ]]; then held[$(readlink -f "$link")]=yes; else links+=("$link") going+=("$n"); fi
  done < <(for link in "$PROFILE"-*-link; do echo "$link"; done | sort -rV)
  garbage "${links[@]}" | sort -u | xargs -r nix-store --query --size 2>/dev/null |
    awk '{ bytes += $1 } END { printf "@garbage %d %.0f\n", NR, bytes }' >&3 || true
  [[ -z $dry_run ]] || return 0
  ((${#going[@]} == 0)) || nix-env --profile "$PROFILE" --delete-generations "${going[@]}"
  # Before the store: no menu may name a system that is gone.
  switch_to "$PROFILE" boot || die "switch-to-configuration boot ended with status $?, so the store was left as it is"
  nix-store --gc 2>&1 | tail -n 1
}
