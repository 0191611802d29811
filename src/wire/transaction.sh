# shellcheck shell=bash
# The session's side of a transaction: opening one, handing jobs to its guard, and following them.
#
# Reads: what the guard writes in $RUN/ID, and a closed deploy's outcome. It runs after common.sh.
# Owns: $STATE/format and $STATE/lock; making $STATE/open, the deploy's folder and the inbox; the jobs in $RUN/ID.

ask_machine() {
  say_lines /etc/machine-id machine
}

# Whether deploy ID is open, even if a new mount hides the state for the moment.
is_open() {
  [[ $HELD/state/open -ef $HELD/state/history/$1 || $STATE/open -ef $STATE/history/$1 ]]
}

# Opens deploy ID if the host is still as the probe saw it. SCRIPTS are the guard's: name, text, ...
ask_begin() {
  local id=$1 format=$2 lease=$3 trial_lease=$4 holder=$5 entry=$6 scripts=("${@:7}") txn=$STATE/history/$1 next_id
  local unsettled=("$SITES"/*/unsettle[d])
  [[ ! -L $HELD/state/open ]] || return 0
  set -- "${scripts[@]}"
  if [[ ! -f $STATE/format ]]; then
    install -d -m 755 "$STATE" "$STATE"/{history,live}
    : >>"$STATE/lock"
    echo "$format" >"$STATE/format.new"
    chmod 644 "$STATE/format.new"
    mv "$STATE/format.new" "$STATE/format"
  fi
  [[ -e $STATE/lock ]] || : >>"$STATE/lock"
  exec 9<"$STATE/lock"
  flock -w 1 9 || return 0
  find_next_id
  [[ ! -L $STATE/open && $next_id == "$id" && ${#unsettled[@]} == 0 ]] || return 0

  trap 'rm -rf "$txn" "$STATE/inbox" "$STATE/open"' EXIT
  rm -rf "${RUN:?}" "$STATE/inbox"
  mkdir -p "$txn"/{lib,next,before} "$RUN/$id/lib"
  while (($#)); do
    printf %s "$2" >"$txn/lib/$1"
    printf %s "$2" >"$RUN/$id/lib/$1"
    shift 2
  done
  printf '%s\n' "$holder" >"$txn/holder"
  printf 'time %(%s)T\nlogin %s\n%s\n' -1 "${SUDO_USER:-root}" "$entry" >"$txn/entry"
  # Room for the undo to work in, should this deploy fill the disk.
  fallocate -l 4M "$txn/reserve" 2>/dev/null || head -c 4M /dev/zero >"$txn/reserve"
  install -d -m 700 -o "${SUDO_UID:-0}" "$STATE/inbox"
  echo "$lease $trial_lease 1" >"$RUN/$id/lease"
  mkfifo "$RUN/$id"/{inbox,bell}
  ln -s "history/$id" "$STATE/open"
  # The guard of a deploy that was discarded under this number may still be ending; `follow` then starts ours.
  start_guard "$id" 9<&- || guard_runs "$id" || start_guard "$id" 9<&-
  trap - EXIT
  say opened
}

# Has the guard of deploy ID run job NUMBER, once however often it is asked, and follows it from line SKIP.
ask_run_job() {
  local id=$1 number=$2 skip=$3 limit=$4 job=$5
  # After a reboot.
  [[ -d $RUN/$id ]] || recover_deploy
  if [[ -d $RUN/$id && ! -e $RUN/$id/$number.ready ]]; then
    printf '%s\n' "$limit $job" >"$RUN/$id/$number.job"
    : >"$RUN/$id/$number.ready"
    tell "$RUN/$id/inbox" run
  fi
  follow "$id" "$number" "$skip"
}

# Asks for deploy ID to be undone, and follows that from line SKIP.
ask_abort() {
  local id=$1 skip=$2 reason=$3
  [[ -d $RUN/$id ]] || recover_deploy
  if [[ -d $RUN/$id ]]; then
    printf '%s\n' "$reason" >"$RUN/$id/abort"
    tell "$RUN/$id/inbox" abort
  fi
  follow "$id" undo "$skip"
}

# A deploy is finished by its own scripts, which may be those of another honeyctl.
recover_deploy() {
  if [[ -L $HELD/state/open ]]; then
    recover
  elif [[ -f $STATE/open/lib/common.sh ]]; then
    # shellcheck source=/dev/null
    (. "$STATE/open/lib/common.sh" && recover) || true
  fi
}

# Sees to a deploy or a push that was cut off.
ask_recover() {
  local mark site
  recover_deploy
  for mark in "$SITES"/*/unsettle[d]; do
    site=${mark%/*}
    flock -n -s "$STATE/lock" true || break
    as_user "$(stat -c %U "$site")" timeout 100 bash "$STATE/live/site-${site##*/}/post-receive" --mend || rm -f "$mark"
  done
}

# Sends the log of job N as it grows, until the job has a status or the deploy is closed.
follow() {
  local txn=$STATE/history/$1 job=$RUN/$1/$2 skip=$3 line rest='' log='' over='' now looked
  tick
  looked=$now
  # shellcheck disable=SC2034 # For pause.
  [[ ! -p $RUN/$1/bell ]] || exec {bell}<>"$RUN/$1/bell"
  while [[ -z $over ]]; do
    if [[ -s $job.status ]] || ! is_open "$1"; then over=yes; fi
    if [[ -z $log && -e $job.log ]]; then exec {log}<"$job.log"; fi
    if [[ -n $log ]]; then
      while IFS= read -r -u "$log" line; do
        ((skip-- > 0)) || printf '|%s\n' "$rest$line"
        rest=
      done
      rest+=$line
    fi
    tick
    if ((now > looked + 1)); then
      recover_deploy
      looked=$now
    fi
    [[ -n $over ]] || pause 0.1
  done
  [[ -z $rest ]] || printf '|%s\n' "$rest"
  [[ ! -s $job.facts ]] || printf '%s\n' "$(<"$job.facts")"
  say_lines "$job.status" status
  is_open "$1" || say_outcome "$txn"
}

say_outcome() {
  local file
  say closed
  for file in "$1"/outcome.*; do say outcome "${file##*.}"; done
  say_lines "$1/reason" reason
  say_lines "$1/by-hand" by-hand
}
