# shellcheck shell=bash disable=SC2154
# Ending a deploy: putting back what `before/` recorded, checking that it is back, and clearing up.

KEEP_UNDO=10
KEEP_LOGS=50
KEEP_ENTRIES=500

record_outcome() {
  : >"$txn/outcome.$1"
  sync "$txn"
}

# Runs one step of the undo to its end or its limit. A failure is noted, and the other steps still run.
attempt() {
  local pid status deadline=$((SECONDS + $(<"$txn/armed")))
  set -m
  (
    set -e
    "$@"
  ) </dev/null 3>/dev/null &
  pid=$!
  set +m
  while kill -0 "$pid" 2>/dev/null && ((SECONDS < deadline)); do pause 0.01; done
  kill -KILL -- "-$pid" 2>/dev/null
  wait "$pid"
  status=$?
  ((status == 0)) || broken+=("$1")
}

undo() {
  local part broken=() before=$txn/before
  [[ $1 == discard ]] || echo "undoing, because: $1"
  rm -rf "$STATE/inbox" "$txn/next"
  clear_stage
  printf '%s\n' "$1" >"$txn/reason"
  if [[ ! -s $txn/armed ]]; then
    (restore_channels)
    record_outcome failed
    return
  fi
  if rebooted; then timeout 120 systemctl is-system-running --wait >/dev/null; fi

  # Sites go first, while the user that owns their repositories still exists.
  for part in "$before"/site-*; do attempt site_undo "$part"; done
  for part in "$before"/{secrets,sync-*}; do [[ ! -d $part ]] || attempt files_put "$part"; done
  [[ ! -d $before/system ]] || attempt system_undo "$before/system"
  attempt restore_channels
  attempt units_undo
  sync -f "$STATE"

  if ((${#broken[@]})); then
    echo "these steps of the undo failed: ${broken[*]}"
    by_hand >"$txn/by-hand"
    record_outcome broken
  else
    record_outcome undone
  fi
}

rebooted() {
  [[ $(</proc/sys/kernel/random/boot_id) != "$(<"$txn/boot")" ]]
}

# The commands that a person would run to finish the undo.
by_hand() {
  local part
  [[ ! -d $txn/before/system ]] || system_by_hand "$txn/before/system"
  for part in "$txn"/before/{secrets,sync-*}; do [[ ! -d $part ]] || files_by_hand "$part"; done
  for part in "$txn"/before/site-*; do site_by_hand "$part"; done
  echo "systemctl --failed"
}

close() {
  local n logs=() last=$txn/lib spent=("$STATE/inbox" "$txn"/{next,holder,reserve} "$SITES"/.sync.*)
  for ((n = 1; n < 1000; n++)); do
    [[ -e $run/$n.log ]] || break
    logs+=("$run/$n.log")
  done
  [[ ! -e $run/undo.log ]] || logs+=("$run/undo.log")
  [[ -e $txn/outcome.confirmed || -e $txn/outcome.broken ]] || spent+=("$txn/before")
  rm -rf "${spent[@]}"
  clear_stage
  cat /dev/null "${logs[@]}" >>"$txn/log"
  prune
  # What only looked, or found nothing to do, leaves no entry in the history.
  [[ $reason != discard || ! -e $txn/outcome.failed ]] || last=$txn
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
