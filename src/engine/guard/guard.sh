# shellcheck shell=bash
# The guard: a unit of its own that runs the jobs of one deploy in turn, and undoes the deploy when it is told to,
# when a job fails, or when the workstation's lease runs out. As it alone confirms and undoes, there is one outcome.
# Its own process only ever waits. If that dies or hangs, systemd starts it again, and it then undoes the deploy.
#
# Reads: in $run, `lease` (both leases, and the number of the first job), `N.job`, `N.ready`, `abort` and the pipe `inbox`.
# Owns: in $run, `N.log`, `N.facts`, `N.ended`, `N.status` and `undo.log`.

set -uo pipefail
export LC_ALL=C
umask 077
# shellcheck source=src/engine/guard/undo.sh
. "${BASH_SOURCE[0]%/*}/undo.sh"
# shellcheck source=src/engine/guard/jobs.sh
. "$lib/jobs.sh"
while read -r kind; do
  # shellcheck source=/dev/null
  . "$lib/$kind.sh"
done <"$lib/kinds"
cd / || exit

# shellcheck disable=SC2317,SC2329 # Reached through `logged`.
run_job() {
  set -e
  echo 0 >/proc/self/oom_score_adj || true
  follow_mounts
  "$@"
}

# A job file holds: LIMIT FUNCTION [ARGUMENT...], quoted for the shell.
start_job() {
  local words
  eval "words=($(<"$run/$n.job"))"
  : >"$run/$n.job"
  job=${words[1]#job_} job_limit=${words[0]} job_started=$now
  set -m
  (
    logged "$run/$n.log" run_job "${words[@]:1}" 3>"$run/$n.facts" 4<&-
    # A read that times out halfway loses its line, so the message only wakes the guard.
    echo "$?" >"$run/$n.ended"
    echo ended >&4
  ) </dev/null &
  job_pid=$!
  set +m
}

kill_job() {
  [[ -n $job ]] || return 0
  kill -TERM -- "-$job_pid" 2>/dev/null
  for _ in {1..100}; do
    kill -0 -- "-$job_pid" 2>/dev/null || break
    pause 0.05
  done
  kill -KILL -- "-$job_pid" 2>/dev/null
}

end_job() {
  if [[ $job == activate || $job == boot ]]; then
    # Switching may take the network down for as long as it runs, so the lease starts again after it.
    renewed=$now lease=$trial_lease
  fi
  if [[ ! -e $txn/outcome.confirmed ]]; then
    printf '%s\n' "$(<"$run/$n.ended")" >"$run/$n.status"
    tell "$run/bell" ended
    [[ $(<"$run/$n.ended") == 0 || ! -s $txn/armed ]] || failed=$job failed_at=$now
  fi
  job='' n=$((n + 1))
}

# shellcheck disable=SC2317,SC2329 # Reached through `within`.
name_hung() {
  logged "$run/$n.log" blame_hung "$job_limit" 3>>"$run/$n.facts" || echo 124 >"$run/$n.status"
}

# Runs jobs until the deploy is confirmed or must end. Sets reason.
serve() {
  local lease trial_lease message renewed asked='' n job='' job_pid job_limit job_started failed='' failed_at
  read -r lease trial_lease n <"$run/lease"
  rm "$run/lease"
  exec 4<>"$run/inbox"
  tick
  renewed=$now
  while [[ ! -e $txn/outcome.confirmed || -n $job ]]; do
    if [[ -z $job$failed && -e $run/$n.ready && ! -e $run/abort ]]; then start_job; fi
    message=$(next_line 0.5 4)
    feed_watchdog
    if [[ $message == ping || $message == run ]]; then renewed=$now; fi
    if [[ -s $run/$n.ended ]]; then end_job; fi
    if [[ -n $job ]] && ((now > job_started + job_limit)); then
      reason="the step '$job' took longer than its limit of $job_limit s"
      kill_job
      [[ ! -s $txn/armed || $job != @(activate|boot|restart|reload) ]] || within 30 name_hung
      return
    elif [[ $job == confirm || $job == unguarded ]]; then
      continue
    elif [[ -s $run/abort ]]; then
      # A switch that is cut short is harder to undo than one that has finished.
      if [[ $job == activate ]] && ((now < ${asked:=$now} + 10)); then continue; fi
      reason=$(<"$run/abort")
    elif [[ -n $failed ]] && ((now > failed_at + 2)); then
      # The workstation would have said it better, but this failure may have cut it off.
      reason="the step '$failed' failed"
    elif [[ $job != @(activate|boot) ]] && ((now > renewed + lease)); then
      reason="the host heard nothing from the workstation for $lease s"
    else
      continue
    fi
    kill_job
    return
  done
}

reason="the deploy was cut off by a reboot, or by the death of its guard"
[[ -e $run/lease ]] || resume_trial
if [[ -e $run/lease ]]; then
  serve
elif [[ -e $txn/booting && -s $txn/reason ]]; then
  reason=$(<"$txn/reason")
elif [[ -e $txn/booting ]] && rebooted && ! in_trial_boot; then
  reason=$(lost_boot)
fi
within 3600 regain_mounts >>"$run/undo.log" 2>&1
if [[ $STATE/open -ef $txn ]]; then
  [[ ! -e $txn/reserve ]] || : >"$txn/reserve"
  outcomes=("$txn"/outcome.*)
  ((${#outcomes[@]})) || undo "$reason"
  within 3600 close "$reason"
else
  release_mounts
fi
# Any other status has systemd start the guard again.
exit 0
