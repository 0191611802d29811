# shellcheck shell=bash
# Keeping honeyctl's two folders within reach when a system mounts something over them, or takes a mount away.
# Before a switch each is bound to a second place. If its usual place then shows another folder, the files move there.
#
# Owns: $HELD, and what a new mount at $STATE or $SITES has under the names that honeyctl uses.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

declare -A PLACES=([state]=$STATE [sites]=$SITES)

# A private mount, as a later one on the usual place would otherwise cover it too.
hold() {
  mkdir -p "$HELD/$1"
  mount --bind --make-private "${PLACES[$1]}" "$HELD/$1"
}

# Where there can be no mounts, as in some containers, none can come in the way either.
hold_mounts() {
  local name
  for name in "${!PLACES[@]}"; do
    [[ ! -d ${PLACES[$name]} || -e $HELD/$name ]] || hold "$name" 2>/dev/null || rmdir "$HELD/$name"
  done
}

is_covered() {
  [[ -e $HELD/$1 && ! $HELD/$1 -ef ${PLACES[$1]} ]]
}

# What is there may be an earlier copy of ours, but never another host's records or later ones.
refuse_other_records() {
  local next_id
  find_next_id
  if ((next_id > id + 1)) || [[ -f $STATE/name && -f $HELD/state/name && $(<"$STATE/name") != "$(<"$HELD/state/name")" ]]; then
    die "the new mount over $STATE or $SITES holds records of other deploys: mount an empty folder, and honeyctl fills it"
  fi
}

follow_mounts() {
  local name
  is_covered state || is_covered sites || return 0
  refuse_other_records
  for name in state sites; do
    is_covered "$name" || continue
    echo "${PLACES[$name]} is on another mount now: moving honeyctl's files there"
    mkdir -p "${PLACES[$name]}"
    [[ $name != state ]] || rm -rf "$STATE"/{live,secrets,stage} "$txn"
    cp -a --remove-destination "$HELD/$name/." "${PLACES[$name]}/"
    sync -f "${PLACES[$name]}"
    hold "$name"
    : >"$run/moved"
    [[ $name != sites ]] || : >"$run/sites-moved"
  done
}

# For an undo, which must go on: where the new mount cannot take the files, the old folder goes on top of it.
regain_mounts() {
  local name
  is_covered state || is_covered sites || return 0
  (set -e && follow_mounts) &
  wait "$!" && return
  for name in state sites; do
    ! is_covered "$name" || { mkdir -p "${PLACES[$name]}" && mount --bind "$HELD/$name" "${PLACES[$name]}"; }
  done
}

# A folder that was left behind comes to light if an older system boots. It must not then call for an undo.
release_mounts() {
  local name
  [[ -d $HELD ]] || return 0
  while mountpoint -q "$HELD/state"; do
    if [[ -L $HELD/state/open && ! $HELD/state -ef $STATE ]]; then
      cp "$txn"/outcome.* "$HELD/state/history/$id/"
      rm -f "$HELD/state/open"
    fi
    umount --lazy "$HELD/state" || break
  done
  while umount --lazy "$HELD/sites" 2>/dev/null; do :; done
  rmdir "$HELD"/* "$HELD"
}
