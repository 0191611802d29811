# shellcheck shell=bash disable=SC2154
# The part `system`: the running system, the boot default and honeyctl's entries in /etc/nixos.
# Its folder holds `path` (a link into the store), `nixos/` (those entries) and `live/`.

# What decides which configuration nixos-rebuild builds. Whatever else is in /etc/nixos is left alone, as
# the system may read it while it runs.
ENTRIES=(configuration.nix flake.nix system.nix honeyctl)

anyone_may_enter() {
  setpriv --reuid 65534 --regid 65534 --clear-groups test -x "$1/."
}

# Lays the staged system out at a fixed path, since a path that Nix turns into a string changes the result.
stage_system() {
  rm -rf "$STATE/stage"
  mkdir "$STATE/stage"
  ! anyone_may_enter /etc/nixos || chmod 755 "$STATE/stage"
  cp -a "$txn/next/system/nixos" "$STATE/stage/nixos"
  [[ ! -f /etc/nixos/hardware-configuration.nix ]] || cp -L /etc/nixos/hardware-configuration.nix "$STATE/stage/nixos/"
}

# Such a string, as from `toString ./key`, is read while the system runs: between deploys it leads to /etc/nixos.
clear_stage() {
  [[ ! $STATE/stage/nixos -ef /etc/nixos || -L $STATE/stage/result || ! -d /etc/nixos/honeyctl ]] || return 0
  rm -rf "$STATE/stage"
  [[ -d /etc/nixos/honeyctl ]] || return 0
  install -d -m 755 "$STATE/stage"
  ln -s /etc/nixos "$STATE/stage/nixos"
}

# FLAKE is the flake's folder within the staged one, or empty. The rest go to Nix.
job_build() {
  local flake=${1:+$STATE/stage/nixos/$1} attribute=$2 upgrade=$3
  # shellcheck disable=SC1091
  . "$lib/build.sh"
  # A login has proxies and Nix's settings from here, and a unit does not.
  # shellcheck disable=SC1091
  [[ ! -r /etc/set-environment ]] || { set +u && . /etc/set-environment && set -u; }
  stage_system
  umask 022
  if [[ -n $upgrade ]]; then
    [[ -n $flake ]] || save_channels
    upgrade_inputs "$flake"
  fi
  # If memory runs out, the build should die, and not the database beside it.
  echo 500 >/proc/self/oom_score_adj || true
  build_system "$STATE/stage" "$flake" "$attribute" '' "${@:4}"
  if [[ -f $flake/flake.lock && -n $flake ]]; then
    cp "$flake/flake.lock" "$txn/next/system/nixos/$1/"
    say_bytes lock <"$flake/flake.lock" >&3
  fi
  built "$(readlink -f "$STATE/stage/result")"
}

built() {
  ln -sT "$1" "$txn/next/system/path"
  say built "$1" >&3
}

# For a system built elsewhere: says which of its PATHS the host's own caches cannot supply, and makes an
# inbox for USER to upload them to.
job_substitute() {
  local lacking path
  printf '%s\n' "${@:2}" >"$txn/next/closure"
  mapfile -t lacking < <(xargs -a "$txn/next/closure" nix-store --check-validity --print-invalid)
  ((${#lacking[@]} == 0)) || printf '%s\n' "${lacking[@]}" | xargs nix-store --realise --ignore-unknown >/dev/null || true
  xargs -a "$txn/next/closure" nix-store --check-validity --print-invalid | while read -r path; do say lacks "$path"; done >&3
  install -d -m 700 -o "$1" "$STATE/inbox"
}

# Copies the PATHS that follow from the uploaded binary cache, if its digest is right. Root vouches for them, so
# the login user need not be one that Nix trusts.
job_import() {
  local system=$1 digest=$2 flake=$3 lock=$4 cache=$txn/next/cache
  # shellcheck disable=SC1091
  . "$lib/build.sh"
  [[ -z $lock ]] || (umask 022 && printf %s "$lock" >"$txn/next/system/nixos/$flake/flake.lock")
  if [[ -n $digest ]]; then
    cp -P "$STATE/inbox/cache.tar" "$cache.tar"
    rm -rf "$STATE/inbox"
    [[ -f $cache.tar && ! -L $cache.tar && $(sha256sum <"$cache.tar") == "$digest "* ]] ||
      die "the uploaded store paths are not the ones that were sent"
    mkdir "$cache"
    tar -C "$cache" --no-same-owner -xf "$cache.tar"
    rm "$cache.tar"
    (umask 022 && nix_flakes copy --no-recursive --no-check-sigs --from "file://$cache" "${@:5}")
    rm -rf "$cache"
  fi
  mkdir -p "$STATE/stage"
  nix-store --add-root "$STATE/stage/result" --realise "$system" >/dev/null
  built "$system"
}

job_preview() {
  # shellcheck disable=SC1091
  . "$lib/build.sh"
  nix_flakes store diff-closures /run/current-system "$(readlink "$txn/next/system/path")" | say_bytes packages >&3
  { "$txn/next/system/path/bin/switch-to-configuration" dry-activate 2>&1 || true; } | say_bytes units >&3
}

save_channels() {
  [[ ! -L $CHANNELS ]] || readlink "$CHANNELS" >"$txn/channels"
}

restore_channels() {
  local link
  [[ -s $txn/channels ]] || return 0
  link=$(<"$txn/channels")
  nix-env --profile "$CHANNELS" --switch-generation "${link//[^0-9]/}"
}

system_save() {
  local entry
  ln -s "$(readlink -f /run/current-system)" "$1/path"
  ln -s "$(readlink -f "$PROFILE")" "$1/default"
  readlink "$PROFILE" >"$1/generation"
  if [[ ! $1/path -ef $txn/next/system/path ]]; then nix-store --add-root "$txn/root" --realise "$(readlink "$1/path")" >/dev/null; fi
  [[ ! -L /etc/nixos ]] || cp -P /etc/nixos "$1/link"
  mkdir "$1/nixos"
  for entry in "${ENTRIES[@]}"; do
    if [[ -e /etc/nixos/$entry || -L /etc/nixos/$entry ]]; then cp -a "/etc/nixos/$entry" "$1/nixos/"; fi
  done
}

# Runs SYSTEM's switch-to-configuration ACTION. Status 4 only says that some unit has failed, related or
# not, so the caller judges the units itself.
switch_to() {
  local status=0 log=$run/switch.$BASHPID
  (umask 022 && "$(readlink -f "$1")/bin/switch-to-configuration" "$2" 2>&1) | tee "$log" || status=$?
  # Status 4 also hides a 2, the status of a failed activation script.
  if ((status == 4)) && ! grep -qi 'activation script snippet .* failed\|failed to run activate script' "$log"; then return 0; fi
  return "$status"
}

job_activate() {
  local status=0
  : >"$run/activated"
  switch_to "$txn/next/system/path" test || status=$?
  judge_units
  ((status == 0)) || die "switch-to-configuration ended with status $status"
}

# Makes SYSTEM the boot default by nixos-rebuild, or by the two steps that it consists of where it has no
# --store-path. The profile tells which: one that refuses the flag leaves it alone.
make_default() {
  local system status=0 log=$run/default.log
  system=$(readlink "$1")
  (umask 022 && NIXOS_REBUILD_NO_SYSTEMD_RUN=1 nixos-rebuild "$2" --no-reexec --store-path "$system") >"$log" 2>&1 || status=$?
  if [[ $PROFILE -ef $system ]] && ((status == 0 || status == 4)); then
    cat "$log"
  elif [[ $PROFILE -ef $system && ! $txn/before/system/default -ef $system ]]; then
    cat "$log"
    die "nixos-rebuild $2 ended with status $status"
  else
    (umask 022 && nix-env --profile "$PROFILE" --set "$system")
    switch_to "$system" "$2"
  fi
}

system_confirm() {
  local part=$1 mode=$2 record=$3
  if [[ ! $PROFILE -ef $part/path || -e $run/activated ]]; then
    : >"$txn/confirming"
    sync "$txn"
    make_default "$part/path" "$mode"
    judge_units
  fi
  if [[ -n $record ]]; then
    mkdir -p "$part/live"
    printf '%s\n' "$record" >"$part/live/record"
    # Nix would look for a flake in /etc/nixos in any git repository around it, and not find it there.
    if [[ -L $part/nixos/flake.nix ]]; then
      mv "$part/nixos/honeyctl" "$part/live/honeyctl"
      ln -s "$STATE/live/system/honeyctl" "$part/nixos/honeyctl"
    fi
    chmod 700 "$part/live"
  fi
  : >"$txn/installing"
  sync "$txn"
  put_entries "$part"
}

put_entries() {
  local entry
  put_live "$1"
  if [[ -L $1/link ]]; then
    if [[ ! -L /etc/nixos ]]; then
      mkdir -p "$STATE/kept/$id"
      [[ ! -e /etc/nixos ]] || mv -T --backup=numbered /etc/nixos "$STATE/kept/$id/nixos"
      cp -PT "$1/link" /etc/nixos
    fi
    return
  fi
  # A link leads into somebody's repository, which is not ours to write in.
  if [[ -L /etc/nixos ]]; then
    rm -rf /etc/nixos.honeyctl
    rsync -a --exclude=/.git /etc/nixos/ /etc/nixos.honeyctl
    # A closed home folder may be all that kept these files private.
    anyone_may_enter /etc/nixos || chmod go= /etc/nixos.honeyctl
    rm /etc/nixos
    mv /etc/nixos.honeyctl /etc/nixos
  fi
  [[ -d /etc/nixos ]] || install -d -m 755 /etc/nixos
  for entry in "${ENTRIES[@]}"; do
    rm -rf "/etc/nixos/${entry:?}"
    if [[ -e $1/nixos/$entry || -L $1/nixos/$entry ]]; then cp -a "$1/nixos/$entry" /etc/nixos/; fi
  done
}

system_undo() {
  local part=$1 wanted=$1/path ours generation
  # What inhibits a live switch inhibits the way back as well, which must not be refused.
  export NIXOS_NO_CHECK=1
  if rebooted; then wanted=$part/default; fi
  # The running system comes first: that is what lets the user in.
  if [[ -e $run/activated || ! /run/current-system -ef $wanted ]]; then
    switch_to "$wanted" test || : >"$run/switch-failed"
  fi
  if [[ -e $txn/confirming ]]; then
    ours=$(readlink "$PROFILE") generation=$(<"$part/generation")
    if [[ $ours != "$generation" ]]; then
      nix-env --profile "$PROFILE" --switch-generation "${generation//[^0-9]/}"
      nix-env --profile "$PROFILE" --delete-generations "${ours//[^0-9]/}"
    fi
    switch_to "$part/default" boot || : >"$run/switch-failed"
  fi
  [[ ! -e $txn/installing ]] || put_entries "$part"
  [[ ! -e $run/switch-failed && /run/current-system -ef $wanted && $PROFILE -ef $part/default ]]
}

system_by_hand() {
  echo "nix-env --profile $PROFILE --set $(readlink "$1/default")"
  echo "NIXOS_NO_CHECK=1 $(readlink "$1/default")/bin/switch-to-configuration switch"
  [[ ! -e $txn/installing ]] || echo "cp -a --remove-destination $1/nixos/. /etc/nixos/"
}
