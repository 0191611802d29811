# shellcheck shell=bash
# Reads what is live on a host, and changes nothing. Every deploy waits for it, so it starts few processes.
# The folder probe/ has its look at sites and at synced folders.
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

# Runs a command beside whatever writes to stdin, and prints what the two have said, one after the other.
beside() {
  local said
  said=$(set -e && "$@" </dev/null)
  cat
  [[ -z $said ]] || printf '%s\n' "$said"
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
  { probe_system "${1-}"; probe_files "$@"; } | beside probe_sites "$@" | beside probe_syncs "$@"
}

# PART is the first of the parts.
probe_system() {
  local part entry paths resolved now=/run/current-system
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
  say_stale "$PROFILE"
  entry=$STATE/history/$((next_id - 1))
  [[ ! -e $entry/booting || ! -e $entry/outcome.undone ]] || say_lines "$entry/reason" lost-boot "${entry##*/}"
  for part in "$STATE"/live/*; do say_lines "$part/record" record "${part##*/}"; done
}

probe_files() {
  local paths=("$STATE/secrets")
  while (($#)); do
    [[ $1 != site-* ]] || paths+=("$STATE/live/$1")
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
