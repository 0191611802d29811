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
  local arguments=("$@")
  say_facts "${arguments[@]}" | dd obs=64K status=none
}

# SITES come as pairs of domain and repository, then `--`, then find's arguments for the files to list.
say_facts() {
  local part entry paths resolved next_id now=/run/current-system booted=/run/booted-system
  say_lines "$STATE/format" format
  say_lines "$STATE/name" name
  say_lines /etc/machine-id machine
  say_lines /proc/sys/kernel/random/boot_id boot
  say user "${SUDO_USER:-root}"
  say arch "$HOSTTYPE"
  find_next_id
  say next "$next_id"
  say_holder
  for entry in rsync nixos-rebuild systemd-run; do hash "$entry" 2>/dev/null || say lacks "$entry"; done

  say_volatile "$1"

  paths=("$now" "$PROFILE" "$CHANNELS")
  IFS=: read -ra resolved <<<"${NIX_PATH-}"
  for entry in "${resolved[@]}"; do
    [[ $entry == nixos-config=* || ! -e ${entry#*=} || ${entry#*=} == */.nix-defexpr/* ]] || paths+=("${entry#*=}")
  done
  mapfile -t resolved < <(readlink -m -- "${paths[@]}")
  say running "${resolved[0]}"
  say profile "${resolved[1]}"
  for entry in "${resolved[@]:2}"; do [[ ! -e $entry ]] || say input "$entry"; done
  for entry in kernel initrd kernel-modules; do
    [[ ! -e $booted/$entry || $booted/$entry -ef $PROFILE/$entry ]] || say stale "$entry"
  done
  for part in "$STATE"/live/*; do say_lines "$part/record" record "${part##*/}"; done

  while [[ $1 != -- ]]; do
    probe_site "$1" "$2"
    shift 2
  done
  if [[ -d $STATE/live/system ]]; then
    list_files -H /etc/nixos/{configuration.nix,flake.nix,hardware-configuration.nix,honeyctl} "${@:2}"
  else
    list_files -L /etc/nixos \( -name .git -o -name .direnv -o -name 'result*' -xtype l \
      -o -type f ! -name '*.nix' ! -name flake.lock \) -prune -o
    list_files -H "${@:2}"
  fi
}

# Which of honeyctl's places lie in memory, or will once they are made. With `--` for SITE, the host has no sites.
say_volatile() {
  local place near=() kinds at=0 places=("$STATE")
  [[ $1 == -- ]] || places+=("$SITES")
  for place in "${places[@]}"; do
    while [[ ! -e $place/ ]]; do place=${place%/*}; done
    near+=("$place/")
  done
  mapfile -t kinds < <(stat --file-system --format %T -- "${near[@]}")
  for place in "${places[@]}"; do [[ ${kinds[at++]-} != @(tmpfs|ramfs) ]] || say volatile "$place"; done
}

probe_site() {
  local live=$SITES/$1/current hook=$2/hooks/post-receive edited
  [[ -d $live ]] || return 0
  say site "$1" ready yes
  say_lines "$live/meta" site "$1"
  if [[ $hook -ef $STATE/live/site-$1/post-receive ]]; then
    say site "$1" hook ours
  elif [[ -e $hook ]]; then
    say site "$1" hook foreign
  fi
  [[ -f $live/meta ]] || return 0
  [[ ! -s $live/public/index.html ]] || say site "$1" front filled
  edited=$(find "$live/maps" "$live/public/" \( -path "$live/maps/*" -cnewer "$live/meta" \
    -o -path "$live/public/*" -cnewer "$live/public/../stamp" \) -print -quit 2>/dev/null) || edited=$live/public
  [[ -z $edited ]] || say site "$1" edited "${edited//$'\n'/ }"
  [[ -f $live/redirects.map ]] || say site "$1" edited "$live/redirects.map"
}
