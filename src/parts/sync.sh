# shellcheck shell=bash
# The part `sync-ID`. Its folder holds `tree/` (none if the folder does not exist) and `spec`, which sets to,
# owner and exclude.
#
# Owns: the synced folder, but for what it excludes; $STATE/live/sync-ID; scratch folders $SITES/.sync.*.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

declare to owner exclude

# Sets to, owner and exclude from PART, and `writer`: whoever owns the folder now. Files are read and written
# as that user, so that a link planted there leads nowhere that the user could not go anyway.
sync_spec() {
  # shellcheck source=/dev/null
  . "$1/spec"
  [[ $(readlink -m "$to") == "$to" ]] || die "$to is, or lies behind, a symbolic link: name the real folder in host.toml"
  writer=(setpriv --reuid 0 --regid 0 --clear-groups)
  [[ ! -d $to ]] || writer=(setpriv --reuid "$(stat -c %u "$to")" --regid "$(stat -c %g "$to")" --clear-groups)
}

# A scratch folder that the writer can reach. Sets scratch.
sync_scratch() {
  [[ -d $SITES ]] || install -d -m 755 "$SITES"
  scratch=$(mktemp -d "$SITES/.sync.XXXXXX")
}

sync_save() {
  sync_spec "$1"
  [[ -d $to ]] || return 0
  stat -c %u:%g "$to" >"$1/owner"
  sync_scratch
  chown --reference="$to" "$scratch"
  "${writer[@]}" rsync -rlpt "${exclude[@]/#/--exclude=}" "$to/" "$scratch/tree"
  chown root: "$scratch"
  [[ ! -L $scratch/tree ]] || die "$to changed while it was being saved"
  rsync -rlpt --chmod=ug-s "$scratch/tree/" "$1/tree"
  rm -rf "$scratch"
}

own_folder() {
  sync_spec "$1"
  [[ -n $owner && -d $to ]] || return 0
  id -u "$owner" >/dev/null 2>&1 || return
  [[ $(stat -c %U "$to") == "$owner" ]] || chown -hR "$owner:" "$to"
}

sync_try() {
  sync_spec "$1"
  put_live "$1"
  [[ -d $to || -d $1/tree ]] || return 0
  [[ -d $to ]] || (umask 022 && mkdir -p "$to")
  if [[ -f $1/owner ]]; then
    [[ $(stat -c %u:%g "$to") == "$(<"$1/owner")" ]] || chown -hR "$(<"$1/owner")" "$to"
  else
    own_folder "$1" || true
  fi
  sync_spec "$1"
  sync_scratch
  if [[ -d $1/tree ]]; then cp -a "$1/tree" "$scratch/tree"; else mkdir "$scratch/tree"; fi
  chmod --reference="$to" "$scratch/tree"
  chown -hR --reference="$to" "$scratch"
  "${writer[@]}" rsync -rlp --checksum --delete-delay --delay-updates --force "${exclude[@]/#/--exclude=}" "$scratch/tree/" "$to/"
  rm -rf "$scratch"
  [[ -d $1/tree ]] || rmdir --ignore-fail-on-non-empty "$to"
}

sync_own() {
  [[ $1 == */before/* ]] || own_folder "$1" || die "the owner of $to, $owner, does not exist on this host"
}

sync_undo() {
  sync_try "$1"
}

sync_by_hand() {
  # shellcheck source=/dev/null
  . "$1/spec"
  [[ ! -d $1/tree ]] || echo "rsync -rlp --checksum $1/tree/ $to/"
}
