# shellcheck shell=bash
# The root shell's part in an upload: giving rsync a start, and taking the upload where rsync cannot bring it.
#
# Reads: $STATE/open. It runs after transaction.sh. Owns: $STATE/inbox, until a job takes it.

# Copies the file FROM to the path TO in the inbox of deploy ID.
ask_seed() {
  local id=$1 from=$2 to=$3
  is_open "$id" && [[ -f $from ]] && as_user "${SUDO_USER:-root}" install -D -m 644 "$from" "$STATE/inbox/$to"
}

# Adds PIECE, which is in base64, to the archive for deploy ID, where it belongs at byte AT.
ask_receive() {
  local id=$1 at=$2 piece=$3
  is_open "$id" || die "the host ended this deploy during the upload"
  if ((at == 0)); then
    # Root writes in no folder that the login user could fill with links.
    rm -rf "$STATE/inbox"
    mkdir "$STATE/inbox"
  fi
  printf %s "$piece" | base64 -d >>"$STATE/inbox/.upload.tar"
}

ask_unpack() {
  local id=$1
  is_open "$id" || die "the host ended this deploy during the upload"
  tar -xpmf "$STATE/inbox/.upload.tar" --no-same-owner --no-overwrite-dir -C "$STATE/inbox"
  rm "$STATE/inbox/.upload.tar"
}
