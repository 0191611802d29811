#!/usr/bin/env bash
# Usage: confine.sh UID GID FOLDER [WRITABLE...] -- COMMAND...
# Starts as the root of a new user and mount namespace. There it makes the folder and the repository of every site
# read-only, but for each WRITABLE. COMMAND then runs in FOLDER as UID and GID again, and cannot undo that.
#
# Reads: the `spec` of each site, and the table of mounts. Owns: nothing outside its namespace.
set -euo pipefail
# shellcheck source=src/base/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
uid=$1 gid=$2 folder=$3
shift 3
# NixOS's wrapper of mount does not work in a user namespace.
mount=(/run/current-system/sw/bin/mount --no-mtab)
mapfile -t mounts < <(findmnt --noheadings --raw --output FSROOT,TARGET)

# Sets root and target from a LINE of the table of mounts.
read_mount() {
  printf -v root %b "${1% *}"
  printf -v target %b "${1#* }"
  root=${root%/} target=${target%/}
}

# Each path that leads to the folder PLACE, and each mount beneath it. A bind mount, such as one from /persist, gives
# a folder a second path. Sets paths.
find_paths() {
  local place line root target within=''
  place=$(readlink -f "$1")
  paths=("$place")
  for line in "${mounts[@]}"; do
    read_mount "$line"
    [[ $place/ != "$target"/* ]] || within=$root${place#"$target"}
    [[ $target != "$place"/* ]] || paths+=("$target")
  done
  for line in "${mounts[@]}"; do
    read_mount "$line"
    line=$target${within#"$root"}
    [[ $line == "$place" || ! $line -ef $place ]] || paths+=("$line")
  done
}

# Mounts PATH on itself as `ro` or `rw`.
make_it() {
  "${mount[@]}" --rbind "$2" "$2"
  "${mount[@]}" --options "remount,bind,$1" "$2"
}

places=("$SITES")
for spec in "$STATE"/live/site-*/spec; do
  repo=''
  # shellcheck source=/dev/null
  . "$spec"
  [[ $repo == "$SITES"/* || ! -d $repo ]] || places+=("$repo")
done
for place in "${places[@]}"; do
  find_paths "$place"
  for path in "${paths[@]}"; do [[ ! -d $path ]] || make_it ro "$path"; done
done
while [[ $1 != -- ]]; do
  [[ ! -d $1 ]] || make_it rw "$1"
  shift
done
cd "$folder"
exec unshare --map-user "$uid" --map-group "$gid" "${@:2}"
