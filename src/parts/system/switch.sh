# shellcheck shell=bash
# Running switch-to-configuration, there and back, and seeing that it has taken effect.
#
# Reads: both systems' store paths. Owns: the running system; $run/switch.log, $run/started and $run/isolated;
# $MASK, during an undo.

# shellcheck source=src/engine/guard/mounts.sh
. "${BASH_SOURCE[0]%/*}/mounts.sh"
# shellcheck source=src/engine/guard/units.sh
. "$lib/units.sh"
# shellcheck source=src/parts/system/accounts.sh
. "$lib/accounts.sh"

SWITCH_LOCK=/run/nixos/switch-to-configuration.lock
# The one place for units that outranks /etc.
MASK=/run/systemd/system.control/local-fs.target
BREAKDOWN=(emergency.target rescue.target)

# NixOS gives up at once if another switch runs, as an automatic upgrade may. The step's limit bounds this wait.
await_switch_lock() {
  if [[ -e $SWITCH_LOCK ]] && ! flock -n "$SWITCH_LOCK" true; then
    echo "waiting for another switch-to-configuration, which holds $SWITCH_LOCK"
    flock "$SWITCH_LOCK" true
  fi
}

# Runs a command that takes that lock, and keeps what it says in $run/switch.log.
with_switch_lock() {
  local status
  while await_switch_lock; do
    status=0
    (umask 022 && echo "$BASHPID" >"$run/switching" && exec "$@" 2>&1) | tee "$run/switch.log" || status=$?
    ((status != 0)) && grep -q '^Could not acquire lock' "$run/switch.log" || return "$status"
    pause 0.2
  done
}

# The same for a command that runs the boot loader's installer.
with_installer() {
  local status=0
  await_switch_lock
  # An installer that ran out of room leaves these, and the next one would stop for them.
  rm -f /boot/kernels/*.tmp "$(bootctl --print-esp-path 2>/dev/null || echo /boot)/loader/loader.tmp" || true
  with_switch_lock "$@" || status=$?
  # GRUB's leaves its menu in memory, and after a power cut the old one would count.
  [[ ! -d /boot ]] || sync -f /boot/. || return
  return "$status"
}

# Runs SYSTEM's switch-to-configuration ACTION. Status 4 says that some unit has failed, related or not.
switch_to() {
  local status=0 with=with_installer
  [[ $2 != test ]] || with=with_switch_lock
  "$with" "$(readlink -f "$1")/bin/switch-to-configuration" "$2" || status=$?
  grep -E '^(re)?starting the following units' "$run/switch.log" >>"$run/started" || true
  # It also hides a 2, the status of a failed activation script.
  if ((status == 4)) && grep -q '^Failed to run activate script' "$run/switch.log"; then status=2; fi
  return "$status"
}

# Prints the emergency or rescue target that the host is in, or on its way to.
breakdown() {
  systemctl list-units --plain --no-legend --full "${BREAKDOWN[@]}" | awk 'NR == 1 { print $1 } END { exit !NR }'
}

# Activates SYSTEM. Those targets stop the bus that a switch listens on, so it is then ended, lest it wait for ever.
switch_on_trial() {
  local watcher status=0
  while pause 2; do
    if breakdown >/dev/null && was multi-user.target ^active; then kill "$(<"$run/switching")" 2>/dev/null || true; fi
  done 3>&- &>/dev/null &
  watcher=$!
  switch_to "$1" test || status=$?
  kill "$watcher"
  return "$status"
}

# The file that SYSTEM's nginx reads, by its store path.
nginx_configuration() {
  local unit=$1/etc/systemd/system/nginx.service option=$'\nExecStart=[^\n]* -c [\'"]?([^ \'"\n]+)'
  [[ -f $unit && $(<"$unit") =~ $option ]] || return 0
  if [[ ${BASH_REMATCH[1]} == /etc/* ]]; then readlink -m "$1${BASH_REMATCH[1]}"; else echo "${BASH_REMATCH[1]}"; fi
}

# Fails unless an nginx that runs has taken up the configuration of the running system, which is new since tick ASKED.
prove_nginx() {
  local master fault=''
  master=$(systemctl show --property MainPID --value nginx.service)
  if ((master == 0)) || ignored nginx.service; then
    return 0
  elif systemctl is-failed --quiet nginx-config-reload.service; then
    fault='refused its new configuration'
  elif [[ ! -e /run/current-system/etc/nginx/nginx.conf ]] && ! grep -qaF "$(nginx_configuration /run/current-system)" "/proc/$master/cmdline"; then
    fault='was not restarted, and so kept its old configuration'
  elif ! await_nginx "$1"; then
    fault='did not take up its new configuration'
  fi
  [[ -z $fault ]] || { blame nginx.service "$fault" && exit 1; }
}

# Activates SYSTEM. The workstation judges the units, and whether they explain a status of 4.
activate() {
  local system old status=0 began worked target unit
  system=$(readlink -f "$1") old=$(readlink -f /run/current-system)
  find_start "$BASHPID"
  switch_on_trial "$system" || status=$?
  follow_mounts
  # What failed for want of the files that a new mount hid gets its chance now.
  if [[ -e $run/moved && $status == 4 ]]; then status=0 && switch_on_trial "$system" || status=$?; fi
  note_trial_accounts
  if target=$(breakdown) && ! was "$target" ^active; then
    blame "$target" "took the host over"
    while read -r unit; do blame "$unit" failed; done < <(newly_failing)
    exit 1
  fi
  ((status == 0 || status == 4)) || die "switch-to-configuration ended with status $status"
  { grep -E '^(Failed to |warning: |reloading |(re)?starting )' "$run/switch.log" || true; } | say_bytes switch "$status" >&3
  [[ $(nginx_configuration "$system") == "$(nginx_configuration "$old")" ]] || prove_nginx "$began"
  [[ ! -e $run/moved ]] || job_reload
}

# A switch needs the system's bus and logind, which an isolate has stopped. Whatever starts would pull in the new
# system's mounts, and so the breakdown, again: their target is masked until the old /etc/fstab is back.
wake_up() {
  while systemctl list-jobs --plain --no-legend "${BREAKDOWN[@]}" | grep -q .; do pause 0.2; done
  if ! breakdown >/dev/null && [[ $(systemctl is-active multi-user.target dbus.service) == $'active\nactive' ]]; then return 0; fi
  echo "bringing the host back to its usual targets"
  : >"$run/isolated"
  mkdir -p "${MASK%/*}"
  ln -sfn /dev/null "$MASK"
  systemctl daemon-reload
  systemctl stop "${BREAKDOWN[@]}" "${BREAKDOWN[@]/%target/service}" || true
  systemctl start dbus.socket dbus.service systemd-logind.service || true
}

unmask_mounts() {
  [[ -e $run/isolated && -L $MASK ]] || return 0
  rm "$MASK"
  systemctl daemon-reload
  systemctl start local-fs.target || true
}

switch_back() {
  local system trial status=0 began worked unit
  system=$(readlink -f "$1") trial=$(readlink -f /run/current-system)
  find_start "$BASHPID"
  wake_up
  switch_to "$system" test || status=$?
  if [[ -e $run/isolated && $status != [04] ]]; then
    # With no bus to be had, the old /etc goes in first, and the old targets then bring the bus.
    (umask 022 && "$system/activate") || true
    unmask_mounts
    systemctl start multi-user.target || true
    status=0 && switch_to "$system" test || status=$?
  fi
  unmask_mounts
  ((status == 0 || status == 4)) || die "switch-to-configuration ended with status $status"
  regain_mounts
  # A reload starts from what the new system left, and a restart from nothing.
  while read -r unit; do
    systemctl restart -- "$unit" || ignored "$unit"
  done < <(sed -nE 's/^Failed to reload ([^ ]*[^ :])(:.*)?$/\1/p' "$run/switch.log")
  [[ $(nginx_configuration "$system") == "$(nginx_configuration "$trial")" ]] || prove_nginx "$began"
}
