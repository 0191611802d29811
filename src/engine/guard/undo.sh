# shellcheck shell=bash
# Ending a deploy: putting back what `before/` recorded, checking that it is back, and clearing up.
#
# Reads: the deploy's `armed`, `unguarded` and `before/`, and the logs in $run.
# Owns: the deploy's `reason`, `by-hand`, `log` and outcome; $STATE/open; pruning $STATE/history; systemd's watchdog.

# shellcheck source=src/engine/guard/mounts.sh
. "${BASH_SOURCE[0]%/*}/mounts.sh"
# shellcheck source=src/engine/guard/units.sh
. "$lib/units.sh"

KEEP_UNDO=10
KEEP_LOGS=50
KEEP_ENTRIES=500

watchdog=${NOTIFY_SOCKET-} fed=0 fed_for=60
unset NOTIFY_SOCKET WATCHDOG_USEC WATCHDOG_PID

# Sets now. A build may starve the guard for a while; a trial must not wait so long for one that hangs.
feed_watchdog() {
  local patience=$fed_for
  tick
  [[ ! -s $txn/armed ]] || patience=20
  ((now >= fed + 3 || patience != fed_for)) || return 0
  fed=$now fed_for=$patience
  NOTIFY_SOCKET=$watchdog systemd-notify WATCHDOG=1 "WATCHDOG_USEC=${patience}000000" </dev/null &>/dev/null &
}

# Runs a command to its end, or for LIMIT seconds.
within() {
  local pid deadline ending status
  tick
  deadline=$((now + $1))
  exec {ending}<> <(:)
  set -m
  (
    ("${@:2}") {ending}>&-
    status=$?
    echo >&"$ending"
    exit "$status"
  ) </dev/null &
  pid=$!
  set +m
  until next_line 0.5 "$ending" >/dev/null || ! kill -0 "$pid" 2>/dev/null; do
    feed_watchdog
    ((now < deadline)) || kill -KILL -- "-$pid"
  done
  wait "$pid"
  status=$?
  kill -KILL -- "-$pid" 2>/dev/null
  exec {ending}>&-
  feed_watchdog
  return "$status"
}

strictly() {
  set -e
  "$@" 3>/dev/null
}

# One step of the undo. A failure is noted, and the other steps still run.
attempt() {
  local status
  within "$limit" logged "$run/undo.log" strictly "${@:2}"
  status=$?
  ((status == 0)) || broken+=("$1")
  within "$limit" regain_mounts
}

# What a deploy has staged, and what it has changed by building.
unstage() {
  [[ ! -s $txn/next/building ]] || forget_source "$(<"$txn/next/building")"
  rm -rf "$STATE/inbox" "$txn/next"
  clear_stage
  restore_channels
  withdraw_trial
}

undo() {
  local at part parts later=() broken=() limit=600 outcome=undone
  set -- "$(without_secrets <<<"$1")"
  printf '%s\n' "$1" >"$txn/reason"
  if [[ -e $txn/unguarded ]]; then
    within "$limit" record_outcome confirmed
    return
  fi
  [[ $1 == discard ]] || grep -qs '^undoing, because' "$run/undo.log" || echo "undoing, because: $1" >>"$run/undo.log"
  rm -f "$txn/resume"
  if in_trial_boot; then
    within 3600 leave_trial_boot
    exit 1
  fi
  if [[ ! -s $txn/armed ]]; then
    within "$limit" unstage
    within "$limit" record_outcome failed
    return
  fi
  limit=$(<"$txn/armed")
  # sshd is up already, and a password that the trial erased would turn the workstation away.
  if rebooted; then within "$limit" restore_accounts; fi
  attempt staging unstage
  if rebooted; then within 120 systemctl is-system-running --wait >/dev/null; fi
  [[ ! -e $txn/booting ]] || within 60 logged "$run/undo.log" show_trial_journal

  # Last in, first out: sites go while their users still exist, and give back the room that a build took.
  find_parts "$txn/before"
  for ((at = ${#parts[@]} - 1; at >= 0; at--)); do
    part=${parts[at]}
    if within "$limit" part_do reachable "$part" 2>/dev/null; then attempt "${part##*/}" part_do undo "$part"; else later+=("$part"); fi
  done
  # The new system's mounts hid these.
  for part in "${later[@]}"; do attempt "${part##*/}" part_do undo "$part"; done
  attempt units units_undo
  within "$limit" sync -f "$STATE"

  if ((${#broken[@]})); then
    echo "these steps of the undo failed: ${broken[*]}" >>"$run/undo.log"
    (each_part by_hand "$txn/before" && echo "systemctl --failed") >"$txn/by-hand"
    outcome=broken
  fi
  within "$limit" record_outcome "$outcome"
}

close() {
  local n logs=() last=$txn/lib spent=("$STATE/inbox" "$txn"/{next,holder,reserve,accounts,units,channels-root,default-root,trial,back,loader,undo.log})
  for ((n = 1; n < 100000; n++)); do
    [[ -e $run/$n.log ]] || break
    logs+=("$run/$n.log")
  done
  [[ -e $txn/outcome.confirmed || -e $txn/outcome.broken ]] || spent+=("$txn/before")
  rm -rf "${spent[@]}"
  clear_stage
  cat "${logs[@]}" "$run/undo.log" >>"$txn/log"
  prune
  release_mounts
  # What only looked, or found nothing to do, leaves no entry in the history.
  [[ $1 != discard || ! -e $txn/outcome.failed ]] || last=$txn
  rm -rf "$STATE/open" "$last"
  tell "$run/bell" closed
}

prune() {
  local n old numbers seen=0 records=0 systems=0 gone=()
  find_numbers "$STATE/history"
  for n in "${numbers[@]}"; do
    old=$STATE/history/$n
    if [[ -d $old/before ]] && ((++records > KEEP_UNDO)); then gone+=("$old/before"); fi
    # Only the newest way back holds its system against garbage collection.
    if [[ -L $old/root ]] && { [[ ! -d $old/before ]] || ((++systems > 1)); }; then gone+=("$old/root"); fi
    if ((++seen > KEEP_LOGS)) && [[ -e $old/log ]]; then gone+=("$old/log"); fi
    if ((seen > KEEP_ENTRIES)); then gone+=("$old"); fi
  done
  ((${#gone[@]} == 0)) || rm -rf "${gone[@]}"
}
