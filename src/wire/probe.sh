# shellcheck shell=bash
# Reads what is live on a host, and changes nothing. Every deploy waits for it, so it starts few processes.
#
# Reads: the system's links, /etc/nixos, $STATE, $SITES and the files that it is told of. Owns: no file.

# Who holds the host, if anyone.
say_holder() {
  local file
  if [[ -L $STATE/open || -L $HELD/state/open ]]; then
    say busy
    say_lines "$STATE/open/holder" holder
  elif [[ -f $STATE/lock ]] && ! flock -n -s "$STATE/lock" true; then
    say busy
    for file in "$SITES"/*/pushing; do say_lines "$file" holder; done
  else
    for file in "$SITES"/*/unsettle[d]; do say busy && say holder "a git push that was cut off"; done
  fi
}

# In one piece: many small packets would fill a young connection's window, and cost a round trip.
ask_probe() {
  local parts=("$@")
  say_facts "${parts[@]}" | dd obs=64K status=none
}

# Each part comes as three words: its name, its repository or folder, and what it excludes, a pattern a line.
say_facts() {
  local next_id
  say_lines "$STATE/format" format
  say_lines "$STATE/name" name
  say_lines /etc/machine-id machine
  say_lines /proc/sys/kernel/random/boot_id boot
  say user "${SUDO_USER:-root}"
  say arch "$HOSTTYPE"
  find_next_id
  say next "$next_id"
  say_holder

  # Only now, lest a deploy end unseen meanwhile; and side by side, as sites and synced folders may have many files.
  probe_system "${1-}" | beside probe_all_but_syncs "$@" | beside probe_syncs "$@"
}

probe_syncs() {
  while (($#)); do
    [[ $1 == site-* ]] || probe_sync "$1" "$2" "$3"
    shift 3
  done
}

# PART is the first of the parts.
probe_system() {
  local part entry paths resolved now=/run/current-system booted=/run/booted-system
  for entry in nixos-rebuild systemd-run; do hash "$entry" 2>/dev/null || say lacks "$entry"; done

  say_volatile "$1"
  say_last_deploy

  paths=("$now" "$PROFILE" "$CHANNELS")
  IFS=: read -ra resolved <<<"${NIX_PATH-}"
  for entry in "${resolved[@]}"; do
    [[ $entry == nixos-config=* || ! -e ${entry#*=} || ${entry#*=} == */.nix-defexpr/* ]] || paths+=("${entry#*=}")
  done
  mapfile -t resolved < <(readlink -m -- "${paths[@]}")
  say_running "${resolved[0]}"
  say hostname "$HOSTNAME"
  say_lines "$STATE/live/system/external" external system
  say profile "${resolved[1]}"
  for entry in "${resolved[@]:2}"; do [[ ! -e $entry ]] || say input "$entry"; done
  for entry in kernel initrd kernel-modules; do
    [[ ! -e $booted/$entry || $booted/$entry -ef $PROFILE/$entry ]] || say stale "$entry"
  done
  [[ ! -e $booted/kernel-params || $(<"$booted/kernel-params") == "$(<"$PROFILE/kernel-params")" ]] || say stale kernel-params
  entry=$STATE/history/$((next_id - 1))
  [[ ! -e $entry/booting || ! -e $entry/outcome.undone ]] || say_lines "$entry/reason" lost-boot "${entry##*/}"
  for part in "$STATE"/live/*; do say_lines "$part/record" record "${part##*/}"; done
}

probe_all_but_syncs() {
  local paths=("$STATE/secrets")
  while (($#)); do
    if [[ $1 == site-* ]]; then
      probe_site "${1#site-}" "$2"
      paths+=("$STATE/live/$1")
    fi
    shift 3
  done
  if [[ -f $STATE/live/system/record ]]; then
    list_files -H /etc/nixos/{configuration.nix,flake.nix,system.nix,hardware-configuration.nix,honeyctl} "${paths[@]}"
  else
    list_files -L /etc/nixos \( -name .git -o -name .direnv -o -name 'result*' -xtype l \
      -o -type f ! -name '*.nix' ! -name flake.lock \) -prune -o
    list_files -H "${paths[@]}"
  fi
}

# Which of honeyctl's places lie in memory, or will once they are made. PART is the first, and sites come first.
say_volatile() {
  local place near=() kinds at=0 places=("$STATE")
  [[ $1 != site-* ]] || places+=("$SITES")
  for place in "${places[@]}"; do
    while [[ ! -e $place/ ]]; do place=${place%/*}; done
    near+=("$place/")
  done
  mapfile -t kinds < <(stat --file-system --format %T -- "${near[@]}")
  for place in "${places[@]}"; do [[ ${kinds[at++]-} != @(tmpfs|ramfs) ]] || say volatile "$place"; done
}

# A specialisation does not know the system that it belongs to, so those that it may belong to are asked.
say_running() {
  local variant
  for variant in "$PROFILE"/specialisation/* /run/booted-system/specialisation/* "$PROFILE"-*-link/specialisation/*; do
    [[ $variant -ef $1 ]] || continue
    say specialisation "${variant##*/}"
    say running "$(readlink -f "${variant%/specialisation/*}")"
    return
  done
  say running "$1"
}

# The latest from a fleet that was no rollback or reboot.
say_last_deploy() {
  local numbers n
  find_numbers "$STATE/history"
  for n in "${numbers[@]}"; do
    [[ -e $STATE/history/$n/outcome.confirmed && $(<"$STATE/history/$n/entry") != *$'\ncommand '@(rollback|reboot|rebuild\ --)* ]] || continue
    say_lines "$STATE/history/$n/entry" deploy "$n"
    break
  done
}

# Only what honeyctl installed is read: a service may keep any amount beside it.
probe_sync() {
  local excluded
  mapfile -t excluded <<<"$3"
  [[ ! -f $STATE/live/$1/record || -f $STATE/live/$1/manifest ]] || say unlisted "$2"
  own_paths "$2" "$STATE/live/$1" "${excluded[@]}" | sed -z "s|^|$2/|" | list_paths
}

# The branches of REPOSITORY, the later line for one counting. A host has no git before its first deploy.
list_heads() {
  local file commit name
  if [[ -d $1/reftable ]]; then
    as_user "$(stat -L -c %U "$1")" git --git-dir "$1" for-each-ref --format '%(objectname) %(refname)' refs/heads
    return
  fi
  [[ ! -f $1/packed-refs ]] || while read -r commit name; do echo "$commit $name"; done <"$1/packed-refs"
  shopt -s globstar
  for file in "$1"/refs/heads/**; do
    if [[ -f $file && ! -L $file ]] && read -r commit <"$file"; then echo "$commit ${file#"$1/"}"; fi
  done
}

# A path in the folder PUBLIC that is not as its build left it. Where the build has a list of its files, that decides.
edited_page() {
  local path
  cd -P "$1" || return
  if [[ ! -f ../public.files ]]; then
    path=$(find . -cnewer ../stamp -print -quit) || return
  elif ! path=$(find . "${DOUBTED[@]}" -print -quit) || [[ -n $path ]]; then
    path=$(find . -type d -cnewer ../stamp -print -quit)
    [[ -n $path ]] || path=$(survey_build . | awk -v RS='\0' '
      FILENAME != "-" { path = substr($0, length($1 $2 $3) + 4); known[$1 "  " path]; known[$2 " " path]; next }
      !/^[dl] / && !($0 in known) && !found++ { sub(/^[^ ]* +/, ""); print }' ../public.files -) || return
  fi
  [[ -z $path ]] || echo "$1/${path:2}"
}

probe_site() {
  local live=$SITES/$1/current hook=$2/hooks/post-receive edited commit name
  while read -r commit name; do
    [[ $commit == *[!0-9a-f]* || $name != refs/heads/* ]] || say site "$1" head "$commit" "$name"
  done < <(list_heads "$2")
  [[ -d $live ]] || return 0
  say site "$1" ready yes
  say_lines "$live/meta" site "$1"
  if is_our_hook "$hook" "$1"; then
    say site "$1" hook ours
  elif [[ -e $hook && ! $hook -ef $STATE/live/site-$1/post-receive ]]; then
    say site "$1" hook foreign
  fi
  [[ -f $live/meta ]] || return 0
  [[ ! -s $live/public/index.html ]] || say site "$1" front filled
  edited=$(find "$live/maps" -mindepth 1 -cnewer "$live/meta" -print -quit 2>/dev/null) || edited=$live/maps
  [[ -n $edited ]] || edited=$(edited_page "$live/public" 2>/dev/null) || edited=$live/public
  [[ -z $edited ]] || say site "$1" edited "${edited//$'\n'/ }"
  [[ -f $live/redirects.map ]] || say site "$1" edited "$live/redirects.map"
}
