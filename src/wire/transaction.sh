# shellcheck shell=bash disable=SC2154,SC2034
# The session's side of a transaction: opening one, handing jobs to its guard, and following them.

# Opens deploy ID if the host is still as the probe saw it. The rest are the guard's scripts: name, text, ...
begin() {
  local id=$1 format=$2 lease=$3 holder=$4 entry=$5 txn=$STATE/history/$1
  shift 5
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
  [[ ! -L $STATE/open && $next_id == "$id" ]] || return 0

  trap 'rm -rf "$txn" "$STATE/inbox" "$STATE/open"' EXIT
  rm -rf "${RUN:?}" "$STATE/inbox"
  mkdir -p "$txn"/{lib,next,before} "$RUN/$id"
  while (($#)); do
    printf %s "$2" >"$txn/lib/$1"
    shift 2
  done
  printf '%s\n' "$holder" >"$txn/holder"
  printf 'time %(%s)T\nlogin %s\n%s\n' -1 "${SUDO_USER:-root}" "$entry" >"$txn/entry"
  # Room for the undo to work in, should this deploy fill the disk.
  fallocate -l 4M "$txn/reserve" 2>/dev/null || head -c 4M /dev/zero >"$txn/reserve"
  install -d -m 700 -o "${SUDO_UID:-0}" "$STATE/inbox"
  echo "$lease" >"$RUN/$id/lease"
  mkfifo "$RUN/$id"/{inbox,bell}
  ln -s "history/$id" "$STATE/open"
  # The guard of a deploy that was discarded under this number may still be ending; `follow` then starts ours.
  start_guard "$id" 9<&- || guard_runs "$id" || start_guard "$id" 9<&-
  trap - EXIT
  say opened
}

# Has the guard of deploy ID run job number N, once however often it is asked, and follows it from line SKIP.
run_job() {
  local id=$1 n=$2 skip=$3 job=$RUN/$1/$2
  if [[ -d $RUN/$id && ! -e $job.ready ]]; then
    printf '%s\n' "$4" >"$job.job"
    : >"$job.ready"
    tell "$RUN/$id/inbox" run
  fi
  follow "$id" "$n" "$skip"
}

# Asks for deploy ID to be undone, and follows that from line SKIP.
abort() {
  if [[ -d $RUN/$1 ]]; then
    printf '%s\n' "$3" >"$RUN/$1/abort"
    tell "$RUN/$1/inbox" abort
  fi
  follow "$1" undo "$2"
}

# Sends the log of job N as it grows, until the job has a status or the deploy is closed.
follow() {
  local txn=$STATE/history/$1 job=$RUN/$1/$2 skip=$3 line rest='' log='' over='' looked=$SECONDS
  [[ ! -p $RUN/$1/bell ]] || exec {bell}<>"$RUN/$1/bell"
  while [[ -z $over ]]; do
    if [[ -s $job.status || ! $STATE/open -ef $txn ]]; then over=yes; fi
    if [[ -z $log && -e $job.log ]]; then exec {log}<"$job.log"; fi
    if [[ -n $log ]]; then
      while IFS= read -r -u "$log" line; do
        ((skip-- > 0)) || printf '|%s\n' "$rest$line"
        rest=
      done
      rest+=$line
    fi
    if ((SECONDS > looked + 1)); then
      recover
      looked=$SECONDS
    fi
    [[ -n $over ]] || pause 0.05
  done
  [[ -z $rest ]] || printf '|%s\n' "$rest"
  [[ ! -s $job.facts ]] || printf '%s\n' "$(<"$job.facts")"
  say_lines "$job.status" status
  [[ $STATE/open -ef $txn ]] || say_outcome "$txn"
}

say_outcome() {
  local file
  say closed
  for file in "$1"/outcome.*; do say outcome "${file##*.}"; done
  say_lines "$1/reason" reason
  say_lines "$1/by-hand" by-hand
}
