# shellcheck shell=bash
# The part `secrets`. Its folder holds `files/`, and its record has a line for each: NAME OWNER GROUP MODE DIGEST.
#
# Reads: that folder. Owns: $STATE/secrets and $STATE/live/secrets.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

# Stages the secrets: RECORD, the units to RESTART, then NAME BASE64 pairs. Values pass through shell builtins
# alone, and so through no command line.
job_secrets() {
  local record=$1 restart=$2 values=("${@:3}")
  mkdir -p "$txn"/next/secrets/{files,live}
  printf %s "$record" >"$txn/next/secrets/live/record"
  printf %s "$restart" >"$txn/next/secrets/restart"
  set -- "${values[@]}"
  while (($#)); do
    printf %s "$2" | base64 -d >"$txn/next/secrets/files/$1"
    shift 2
  done
}

secrets_save() {
  mkdir "$1/files"
  [[ ! -d $STATE/secrets ]] || cp -a --no-preserve=ownership "$STATE/secrets/." "$1/files"
  rm -f "$1"/files/.names
}

# Sets FILE's owner and mode as PART records them for NAME. Until that owner exists it stays root's alone.
own_secret() {
  local name owner group mode
  [[ -f $1/live/record ]] || return 0
  while read -r name owner group mode _; do
    [[ $name != "$2" ]] || { chown "$owner:$group" "$3" 2>/dev/null && chmod "$mode" "$3"; } || return
  done <"$1/live/record"
}

secrets_try() {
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
  # For the masks in the log of a push, which is written by a user who cannot list the folder.
  (umask 022 && for file in "$STATE"/secrets/*; do echo "${file##*/}"; done >"$STATE/secrets/.names")
  [[ -s $STATE/secrets/.names ]] || rm "$STATE/secrets/.names"
  put_live "$1"
}

# Some owners exist only once the system is active.
secrets_own() {
  local file
  for file in "$STATE"/secrets/*; do
    own_secret "$1" "${file##*/}" "$file" || die "the owner or group of the secret ${file##*/} does not exist on this host"
  done
}

secrets_undo() {
  secrets_try "$1"
}

secrets_by_hand() {
  echo "cp -a $1/files/. $STATE/secrets/"
}
