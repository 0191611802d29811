# shellcheck shell=bash
# The part `sync-ID`: the files that honeyctl has installed in a folder, and nothing else that is there.
# Its folder holds `spec`, which sets to and owner; `paths`, the files that change; and `tree/`, with those of them
# that are to exist and the folders above them. All lists end each path with a NUL, and count from the synced folder.
#
# Reads: that folder; in `next/`, `modes` for the folders, and `takes`, the strangers that the user has given up.
# Owns: the files in $STATE/live/sync-ID/manifest and the folders in `made` there; /run/tmpfiles.d/honeyctl-*.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

declare to owner exclude

sync_spec() {
  exclude=()
  # shellcheck source=/dev/null
  . "$1/spec"
  live=$STATE/live/${1##*/}
  [[ $(readlink -m "$to") == "$to" ]] || die "$to is, or lies behind, a symbolic link: name the real folder in host.toml"
}

# Fills the table NAME with the paths on stdin.
read_set() {
  local -n table=$1
  local path
  # shellcheck disable=SC2034
  while IFS= read -r -d '' path; do table["$path"]=yes; done
}

files_in() {
  [[ ! -d $1 ]] || find "$1" ! -type d -printf '%P\0'
}

# Goes into FOLDER unless a link leads there. Root then uses bare names alone, so that whoever owns the folder
# cannot turn it aside.
enter() {
  cd -P -- "$1" 2>/dev/null && [[ $PWD == "$1" ]]
}

# Calls FUNCTION FOLDER NAME... for the paths on stdin, folder by folder. FOLDER is empty, or begins with a slash.
by_folder() {
  local path folder='' names=()
  while IFS= read -r -d '' path; do
    path=/$path
    if [[ ${path%/*} != "$folder" ]] || ((${#names[@]} == 500)); then
      ((${#names[@]} == 0)) || "$1" "$folder" "${names[@]}"
      folder=${path%/*} names=()
    fi
    names+=("${path##*/}")
  done < <(sort -z)
  ((${#names[@]} == 0)) || "$1" "$folder" "${names[@]}"
  cd /
}

# Makes TREE's FOLDER and those above it like the live ones, so that an undo can make them again.
note_folder() {
  [[ ! -d $1$2 ]] || return 0
  [[ -z $2 ]] || note_folder "$1" "${2%/*}"
  mkdir "$1$2"
  chown --reference="$to$2" "$1$2"
  chmod --reference="$to$2" "$1$2"
}

save_files() {
  local name names=()
  enter "$to$1" || return 0
  for name in "${@:2}"; do [[ ! -f ./$name && ! -L ./$name ]] || names+=("./$name"); done
  ((${#names[@]})) || return 0
  note_folder "$part/tree" "$1"
  cp -Pp -t "$part/tree$1" "${names[@]}"
}

# The mounts on which PART's files lie: DEVICE ROOT PLACE.
mounts_of() {
  local device root place
  while read -r _ _ device root place _; do
    printf -v place %b "${place//\\/\\0}"
    if [[ $to/ == "${place%/}"/* ]] || { [[ $place == "$to"/* ]] && grep -qzF -- "${place#"$to"/}/" "$1/paths"; }; then
      echo "$device $root $place"
    fi
  done </proc/self/mountinfo
}

# Whether PART's paths still lead to the files that this deploy wrote. On another mount they are somebody else's.
sync_reachable() {
  local live from=1 before=$txn/before/${1##*/}
  [[ -f $before/mounts ]] || return 0
  sync_spec "$before"
  # Devices get new numbers at a boot.
  ! rebooted || from=2
  [[ $(mounts_of "$before" | cut -d ' ' -f "$from"- | sort -u) == "$(cut -d ' ' -f "$from"- "$before/mounts" | sort -u)" ]]
}

sync_save() {
  local part=$1 next=$txn/next/${1##*/} live path
  local -A ours
  sync_spec "$part"
  # Format 1 mirrors whole folders, and would take what is saved here for all that belongs in one.
  [[ $(<"$STATE/format") != 1 ]] || echo 2 >"$STATE/format"
  own_paths "$to" "$live" "${exclude[@]}" >"$part/owned"
  read_set ours < <(cat "$part/owned" "$next"/take[s])
  files_in "$next/tree" >"$part/taken"
  while IFS= read -r -d '' path; do
    [[ -n ${ours[$path]-} || ! -e $to/$path && ! -L $to/$path || -d $to/$path && ! -L $to/$path ]] ||
      die "$to/$path is not honeyctl's, and is in the way: move it, or deploy with --replace files"
  done <"$part/taken"
  while IFS= read -r -d '' path; do
    [[ -z ${ours[$path]-} && ! -e $next/tree/$path && ! -L $next/tree/$path ]] || printf '%s\0' "$path"
  done <"$next/paths" >"$part/paths"
  cp "$part/paths" "$next/paths"
  mounts_of "$part" >"$part/mounts"
  by_folder save_files <"$part/paths"
  # A record of format 1 tells its files by their age, which an undo would change.
  # Age alone proves nothing, so only those count that the plan has accepted.
  if [[ -d $part/live && ! -f $part/live/manifest ]]; then
    comm -z12 <(sort -zu "$part/owned") <(sort -zu "$part/paths" "$next"/live/manifes[t]) >"$part/live/manifest"
  fi
  rm "$part/owned"
}

remove_files() {
  local name names=()
  enter "$to$1" || return 0
  for name in "${@:2}"; do [[ ! -f ./$name && ! -L ./$name ]] || names+=("./$name"); done
  ((${#names[@]} == 0)) || rm -f "${names[@]}"
}

remove_folder() {
  local folder=$to$1
  if enter "$(dirname -- "$folder")"; then rmdir -- "${folder##*/}" 2>/dev/null || true; fi
}

# Makes FOLDER and those above it as the tree has them. One that is there stays as it is.
make_folder() {
  local folder=$to$1 mode ids
  [[ ! -d $folder ]] || return 0
  if [[ -n $1 ]]; then make_folder "${1%/*}"; else (umask 022 && mkdir -p "${to%/*}/"); fi
  enter "$(dirname -- "$folder")" || die "$folder lies behind a symbolic link"
  read -r mode ids < <(stat -c '%a %u:%g' "$part/tree$1")
  printf '%s\0' "$1" >>"$live/made"
  mkdir -m "$mode" -- "${folder##*/}"
  chown -h "$ids" -- "${folder##*/}"
}

# Each file appears whole, by a rename.
put_files() {
  local names=("${@:2}") name
  make_folder "$1"
  enter "$to$1" || die "$to$1 is, or lies behind, a symbolic link"
  for name in "${names[@]}"; do [[ ! -d ./$name || -L ./$name ]] || rmdir "./$name"; done
  rm -rf ".honeyctl-$id"
  mkdir -m 700 ".honeyctl-$id"
  if ! enter "$to$1/.honeyctl-$id" || [[ ! -O . ]]; then die "$to$1 changed while it was being written"; fi
  cp -Pp -t . "${names[@]/#/"$part/tree$1/"}" || { cd .. && rm -rf ".honeyctl-$id" && exit 1; }
  mv -f -t .. "${names[@]/#/./}"
  cd ..
  rmdir ".honeyctl-$id"
}

# Makes the paths on stdin what PART says.
sync_put() {
  local part=$1 path made=() gone=() put=()
  local -A thinned
  while IFS= read -r -d '' path; do
    if [[ -f $part/tree/$path || -L $part/tree/$path ]]; then put+=("$path") && continue; fi
    gone+=("$path")
    while [[ $path == */* ]]; do path=${path%/*} && thinned[/$path]=yes; done
  done
  [[ ! -f $live/made ]] || mapfile -d '' made < <(sort -zru "$live/made")
  ((${#gone[@]} == 0)) || by_folder remove_files < <(printf '%s\0' "${gone[@]}")
  # Of the folders that honeyctl made, those go that it has just emptied.
  for path in "${made[@]}"; do
    if [[ -d $part/live && ( -z $path || -d $part/tree$path ) ]]; then continue; fi
    [[ -d $part/live && -z ${thinned[$path]-} ]] || remove_folder "$path"
  done
  put_live "$part"
  mkdir -p "$live"
  for path in "${made[@]}"; do [[ ! -d $to$path ]] || printf '%s\0' "$path"; done >"$live/made"
  [[ ! -d $part/tree ]] || make_folder ''
  ((${#put[@]} == 0)) || by_folder put_files < <(printf '%s\0' "${put[@]}")
  [[ -d $part/live ]] || rm -rf "$live"
  cd /
}

sync_try() {
  local live mode path
  sync_spec "$1"
  if [[ -f $1/modes ]]; then
    while IFS=' ' read -r -d '' mode path; do install -d -m "$mode" "$1/tree${path%/}"; done <"$1/modes"
    if [[ -z $owner ]]; then
      [[ ! -d $to ]] || chown -hR --reference="$to" "$1/tree"
    elif ! chown -hR "$owner:" "$1/tree" 2>/dev/null; then
      : >"$1/unowned"
      # The new system makes that user, and its services start before honeyctl has another turn.
      [[ -d $to ]] || install -D -m 644 <(echo "Z $to - $owner - -") "/run/tmpfiles.d/honeyctl-${1##*/}.conf"
    fi
  fi
  sync_put "$1" <"$1/paths"
}

give_to_owner() {
  local names=("${@:2}")
  ! enter "$to$1" || chown -h "$owner:" "${names[@]/#/./}"
}

sync_own() {
  local live path
  rm -f "/run/tmpfiles.d/honeyctl-${1##*/}.conf"
  sync_spec "$1"
  sync_reachable "$1" ||
    die "the new system changes the mount under $to, which hides the synced files"$'\n'"help: run \`honeyctl rebuild\` for the mount first, then deploy"
  [[ -e $1/unowned ]] || return 0
  id -u "$owner" >/dev/null 2>&1 || die "the owner of $to, $owner, does not exist on this host"
  by_folder give_to_owner < <(files_in "$1/tree")
  while IFS= read -r -d '' path; do
    if [[ -d $1/tree$path ]] && enter "$to$path" && [[ -O . ]]; then chown "$owner:" .; fi
  done <"$live/made"
  rm "$1/unowned"
  cd /
}

# A system that waits for a reboot has no turn in which to make an owner.
sync_confirm() {
  [[ ! -e $1/unowned ]] || sync_own "$1"
}

# Where this deploy removed a file and somebody has since made one, that one stays, and is not ours.
sync_undo() {
  local live path theirs=() back=()
  local -A taken
  sync_spec "$1"
  rm -f "/run/tmpfiles.d/honeyctl-${1##*/}.conf"
  sync_reachable "$1" || die "$to is on another mount than when the deploy began, and is left alone"
  read_set taken <"$1/taken"
  while IFS= read -r -d '' path; do
    if [[ -z ${taken[$path]-} && -e $to/$path && ! -d $to/$path ]] && ! cmp -s "$to/$path" "$1/tree/$path"; then
      theirs+=("$path")
    else
      back+=("$path")
    fi
  done <"$1/paths"
  sync_put "$1" < <(((${#back[@]} == 0)) || printf '%s\0' "${back[@]}")
  for path in "${theirs[@]}"; do
    [[ ! -f $live/manifest ]] || { grep -zvxF -- "$path" "$1/live/manifest" || true; } >"$live/manifest"
    [[ ! -f $live/manifest ]] || cp "$live/manifest" "$1/live/"
  done
}

# What deploy N of format 1 replaced. It saved the whole folder, with the files of services. Those of its files go
# back that are ours now, or that it removed and did not set aside as a stranger's.
paths_of_mirror() {
  local before=$STATE/history/$1/before/${part##*/} path
  while IFS= read -r -d '' path; do
    if [[ -n ${ours[$path]-} ]] || [[ ! -e $to/$path && ! -L $to/$path && (! -d $before/live || ! -e $STATE/kept/$1$to/$path) ]]; then
      printf '%s\0' "$path"
    elif ! cmp -s "$before/tree/$path" "$to/$path"; then
      say warning "$to/$path may be a service's file, and stays as it is; the old one is in $before/tree" >&3
    fi
  done < <(files_in "$before/tree")
  ((${#ours[@]} == 0)) || printf '%s\0' "${!ours[@]}"
}

# For a rollback. Each of DEPLOYS saved only what it changed, and a file becomes what the first to change it found.
sync_recalled() {
  local part=$1 live n before path files whole=''
  local -A ours seen
  sync_spec "$part"
  read_set ours < <(own_paths "$to" "$live" "${exclude[@]}")
  rm -rf "$part"/{tree,paths,taken}
  : >"$part/paths"
  for n in "${@:2}"; do
    before=$STATE/history/$n/before/${part##*/} files=()
    while IFS= read -r -d '' path; do
      [[ -z ${seen[$path]-} ]] || continue
      seen[$path]=yes
      printf '%s\0' "$path" >>"$part/paths"
      [[ -n $whole || ! -f $before/tree/$path && ! -L $before/tree/$path ]] || files+=("./$path")
    done < <(if [[ -f $before/paths ]]; then cat "$before/paths"; else paths_of_mirror "$n"; fi)
    # What a copy of the whole folder lacks did not exist.
    [[ -f $before/paths ]] || whole=yes
    ((${#files[@]})) || continue
    if [[ ! -d $part/tree ]]; then mkdir "$part/tree" && chmod --reference="$before/tree" "$part/tree" && chown --reference="$before/tree" "$part/tree"; fi
    [[ ! -f $before/owner ]] || chown -hR "$(<"$before/owner")" "$before/tree"
    printf '%s\0' "${files[@]}" | (cd "$before/tree" && xargs -0 cp -Pp --parents -t "$part/tree")
  done
  if [[ -d $part/live && ! -f $STATE/history/$2/before/${part##*/}/paths ]]; then files_in "$part/tree" >"$part/live/manifest"; fi
}

sync_by_hand() {
  local live
  sync_spec "$1"
  [[ ! -d $1/tree ]] || echo "cp -RP --remove-destination --preserve=mode,ownership $1/tree/. $to/"
}
