# shellcheck shell=bash disable=SC2154
# The parts that are plain files. `secrets` holds `files/`, and its record has a line for each:
# NAME OWNER GROUP MODE DIGEST. `sync-ID` holds `tree/` (none if the folder does not exist) and `spec`,
# which sets to, owner and exclude.

files_put() {
  local kind=${1##*/}
  "${kind%%-*}_put" "$1"
  put_live "$1"
}

files_by_hand() {
  if [[ $1 == */secrets ]]; then
    echo "cp -a $1/files/. $STATE/secrets/"
  else
    # shellcheck disable=SC1091
    . "$1/spec"
    [[ ! -d $1/tree ]] || echo "rsync -rlp --checksum $1/tree/ $to/"
  fi
}

# Gives the parts in FOLDER to their owners, some of whom exist only now that the system is active.
own_files() {
  local part file
  for file in "$STATE"/secrets/*; do [[ ! -d $1/secrets ]] || own_secret "$1/secrets" "${file##*/}" "$file" || die "the owner or group of the secret ${file##*/} does not exist on this host"; done
  for part in "$1"/sync-*; do
    [[ $1 != */before ]] || continue
    own_folder "$part" || die "the owner of $to, $owner, does not exist on this host"
  done
}

# Stages the secrets: RECORD, the units to RESTART, then NAME BASE64 pairs. Values pass through shell builtins
# alone, and so through no command line.
job_secrets() {
  mkdir -p "$txn"/next/secrets/{files,live}
  printf %s "$1" >"$txn/next/secrets/live/record"
  printf %s "$2" >"$txn/next/secrets/restart"
  shift 2
  while (($#)); do
    printf %s "$2" | base64 -d >"$txn/next/secrets/files/$1"
    shift 2
  done
}

secrets_save() {
  mkdir "$1/files"
  [[ ! -d $STATE/secrets ]] || cp -a --no-preserve=ownership "$STATE/secrets/." "$1/files"
}

# Sets FILE's owner and mode as PART records them for NAME. Until that owner exists it stays root's alone.
own_secret() {
  local name owner group mode
  [[ -f $1/live/record ]] || return 0
  while read -r name owner group mode _; do
    [[ $name != "$2" ]] || { chown "$owner:$group" "$3" 2>/dev/null && chmod "$mode" "$3"; } || return
  done <"$1/live/record"
}

secrets_put() {
  local file new=$STATE/secrets/.new
  install -d -m 711 "$STATE/secrets"
  [[ ! -d $1/live ]] || chmod 700 "$1/live"
  for file in "$1"/files/*; do
    rm -f "$new"
    install -m 400 "$file" "$new"
    own_secret "$1" "${file##*/}" "$new" || true
    mv -fT "$new" "$STATE/secrets/${file##*/}"
  done
  for file in "$STATE"/secrets/*; do [[ -e $1/files/${file##*/} ]] || rm -f "$file"; done
}

# Sets to, owner and exclude from PART, and `writer`: whoever owns the folder now. Files are read and written
# as that user, so that a link planted there leads nowhere that the user could not go anyway.
sync_spec() {
  # shellcheck disable=SC1091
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

sync_put() {
  sync_spec "$1"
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
