# shellcheck shell=bash disable=SC2154,SC2034
# The guard: a unit of its own that runs the jobs of one deploy in turn, and undoes the deploy when it is
# told to or when the workstation's lease runs out. As it alone confirms and undoes, there is one outcome.

set -uo pipefail
export LC_ALL=C
umask 077
lib=${BASH_SOURCE[0]%/*}
for script in common undo units system files site jobs; do
  # shellcheck disable=SC1090
  . "$lib/$script.sh"
done
id=$1 txn=$STATE/history/$1 run=$RUN/$1
cd /

# Seconds on a clock that nobody sets. Sets now.
tick() {
  read -r now _ </proc/uptime
  now=${now%.*}
}

# A job file holds: LIMIT COMMAND [ARGUMENT...], quoted for the shell.
start_job() {
  local words
  eval "words=($(<"$run/$n.job"))"
  : >"$run/$n.job"
  job=${words[1]} job_limit=${words[0]} job_started=$now
  set -m
  (
    (
      set -e
      echo 0 >/proc/self/oom_score_adj || true
      "job_$job" "${words[@]:2}"
    ) 3>"$run/$n.facts" 4<&-
    # A read that times out halfway loses its line, so the message only wakes the guard.
    echo "$?" >"$run/$n.ended"
    echo ended >&4
  ) </dev/null >"$run/$n.log" 2>&1 &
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
  job=
}

# Runs jobs until the deploy is confirmed or must end. Sets reason.
serve() {
  local lease message renewed asked='' n=1 job='' job_pid job_limit job_started
  lease=$(<"$run/lease")
  rm "$run/lease"
  exec 4<>"$run/inbox"
  tick
  renewed=$now
  while [[ ! -e $txn/outcome.confirmed || -n $job ]]; do
    if [[ -z $job && -e $run/$n.ready && ! -e $run/abort ]]; then start_job; fi
    read -r -t 0.5 -u 4 message || message=
    tick
    if [[ $message == ping || $message == run ]]; then renewed=$now; fi
    if [[ -s $run/$n.ended ]]; then
      # Switching may take the network down for as long as it runs, so the lease starts again after it.
      [[ $job != activate ]] || renewed=$now
      job=''
      if [[ ! -e $txn/outcome.confirmed ]]; then
        printf '%s\n' "$(<"$run/$n.ended")" >"$run/$n.status"
        tell "$run/bell" ended
      fi
      n=$((n + 1))
    fi
    if [[ -n $job ]] && ((now > job_started + job_limit)); then
      reason="the step '$job' took longer than its limit of $job_limit s"
    elif [[ $job == confirm ]]; then
      continue
    elif [[ -s $run/abort ]]; then
      # A switch that is cut short is harder to undo than one that has finished.
      if [[ $job == activate ]] && ((now < ${asked:=$now} + 10)); then continue; fi
      reason=$(<"$run/abort")
    elif [[ $job != activate ]] && ((now > renewed + lease)); then
      reason="the host heard nothing from the workstation for $lease s"
    else
      continue
    fi
    kill_job
    return
  done
}

reason="the deploy was cut off by a reboot, or by the death of its guard"
if [[ -e $run/lease ]]; then serve; else mkdir -p "$run"; fi
[[ $STATE/open -ef $txn ]] || exit 0
[[ ! -e $txn/reserve ]] || : >"$txn/reserve"
outcomes=("$txn"/outcome.*)
((${#outcomes[@]})) || undo "$reason" >>"$run/undo.log" 2>&1
close
