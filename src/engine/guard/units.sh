# shellcheck shell=bash
# systemd's units: reporting on them for the workstation's verdict, restarting those that a part names, and
# bringing them back in an undo. A MANAGER is `-` for the system's, or a user's name.
#
# Reads: each part's `restart`, the deploy's `next/going-back`, $run/started and $run/reload.
# Owns: the deploy's `units` (how they were before), `ignored-units` and `active-units`; $run/cursor and $run/waiting.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

PROPERTIES=Id,LoadState,ActiveState,SubState,Result,ReloadResult,Restart,NRestarts,ExecMainStartTimestampMonotonic
PROPERTIES+=,ConditionResult,ConditionTimestampMonotonic,WantedBy,RequiredBy,UpheldBy,TriggeredBy,Type,RemainAfterExit
# The journal's names for "Failed with result ..." and "Scheduled restart job". systemd itself forgets a crash once it
# has revived the service.
REVIVALS=(MESSAGE_ID={d9b373ed55a64feb8242e02dbe79a49c,5eb03494b6584870a536b337290809b3})

manage() {
  if [[ $1 == - ]]; then systemctl "${@:2}"; else as_user "$1" timeout 30 systemctl --user "${@:2}"; fi
}

# MANAGER UNIT ACTIVE SUB, for each unit that is not at rest.
states_of() {
  manage "$1" list-units --plain --no-legend --full --type service,socket,target,timer,path,mount,automount,swap |
    awk -v manager="$1" '{ print manager, $1, $3, $4 }'
}

all_states() {
  local states uid user
  states=$(states_of -)
  echo "$states"
  while read -r uid; do
    IFS=: read -r user _ < <(getent passwd "$uid") || continue
    # A manager ends when its user logs out.
    states_of "$user" 2>/dev/null || true
  done < <(sed -n 's/^- user@\([0-9]*\)\.service active .*/\1/p' <<<"$states")
}

# What systemd knows of some units and their crashes. Each line of stdin names a manager and its units.
say_shown() {
  local manager names shown
  while read -r manager names; do
    read -ra names <<<"$names"
    shown=$(manage "$manager" show --property "$PROPERTIES" -- "${names[@]}") || [[ $manager != - ]]
    say_bytes shown "$manager" <<<"$shown"
    [[ $shown == *NRestarts=[1-9]* ]] || continue
    if [[ $manager == - ]]; then names=(_PID=1); else names=("_UID=$(id -u "$manager")"); fi
    { journalctl --boot --quiet --lines 500 --output json --output-fields UNIT,USER_UNIT,INVOCATION_ID,USER_INVOCATION_ID,N_RESTARTS \
      "${REVIVALS[@]}" "${names[@]}" || true; } | say_bytes crashes "$manager"
  done
}

# Tells the workstation how the units are. STATES are those of all_states, if the caller has them.
say_units() {
  local states=${1:-$(all_states)} name
  tick
  say uptime "$now"
  say_bytes states <<<"$states"
  named_units "$txn/next" | while read -r name; do say named "$name"; done
  awk '
    NR == FNR { answers[$1]; active[$1, $2] }
    ($1 in answers) && ($2 ~ /\.service$/ || $2 ~ /\.socket$/ && !(($1, $2) in active)) && !seen[$1, $2]++ { names[$1] = names[$1] " " $2 }
    END { for (manager in names) print manager names[manager] }' - "$txn/units" <<<"$states" | say_shown
}

# Records how the units are. The workstation needs that only if some will be started.
note_units() {
  local unit
  if [[ ! -d $txn/next/system && ! -d $txn/next/secrets && -z $(echo "$txn"/next/*/restar[t]) ]]; then
    states_of - >"$txn/units"
    return
  fi
  all_states >"$txn/units"
  systemctl list-jobs --plain --no-legend --full >"$run/waiting"
  named_units "$txn/next" | while read -r unit; do
    [[ $(unit_do "$unit" is-active 2>/dev/null) != @(active|activating|reloading|refreshing) ]] || echo "$unit"
  done >"$txn/active-units"
  say_units "$(<"$txn/units")"
}

# Where the journal ends. Its times are of no use, as a new system may set the clock.
note_journal() {
  journalctl --quiet --lines 1 --cursor-file "$run/cursor" >/dev/null || true
}

job_units() {
  say_units >&3
}

# The units that the parts in FOLDER want restarted.
named_units() {
  local lists=("$1"/*/restar[t])
  ((${#lists[@]} == 0)) || sort -u "${lists[@]}"
}

ignored() {
  local pattern
  while read -r pattern; do
    # shellcheck disable=SC2053
    [[ $1 != $pattern && ${1#*:} != $pattern ]] || return 0
  done <"$txn/ignored-units"
  return 1
}

# What UNIT has logged since this deploy began.
show_journal() {
  local match=(--unit "$1")
  [[ $1 != *:* ]] || match=("_SYSTEMD_USER_UNIT=${1#*:}" + "USER_UNIT=${1#*:}")
  # That unit only asks nginx to reload, and nginx gives the reason.
  [[ $1 != nginx-config-reload.service ]] || match=(--unit nginx.service)
  [[ ! -s $run/cursor ]] || match+=(--after-cursor "$(<"$run/cursor")")
  { journalctl --no-pager --quiet --boot --output cat "${match[@]}" 2>&1 || true; } | tail -n 15 | sed 's/^/  /'
}

# Names UNIT as a cause of this job's failure. FAULT says what became of it.
blame() {
  echo "$1 $2; its journal:"
  show_journal "$1"
  say failed "$1" "$2" >&3
}

job_blame() {
  local faults=("$@") at
  timeout 5 journalctl --sync || true
  for ((at = 0; at < ${#faults[@]}; at += 2)); do blame "${faults[@]:at:2}"; done
  exit 1
}

# Fails if a job that began in this deploy still runs, and ends that job, or the undo would wait behind it.
blame_hung() {
  local manager number unit kind state status=0
  while read -r manager; do
    while read -r number unit kind state; do
      [[ $state == running ]] || continue
      [[ $manager != - ]] || ! grep -q "^ *$number " "$run/waiting" 2>/dev/null || continue
      [[ $(manage "$manager" show --property TriggeredBy --value -- "$unit") != *.timer* ]] || continue
      [[ $manager == - ]] || unit=$manager:$unit
      blame "$unit" "hangs: it did not $kind within the step's limit of $1 s"
      unit_do "$unit" stop --no-block
      unit_do "$unit" kill --signal KILL 2>/dev/null
      status=1
    done < <(manage "$manager" list-jobs --plain --no-legend --full)
  done < <(all_states | cut -d ' ' -f 1 | uniq)
  return "$status"
}

job_restart() {
  local unit
  each_part own "$txn/next"
  while read -r unit; do
    # The system that a rollback returns to may be older than the unit.
    [[ ! -e $txn/next/going-back || $(unit_do "$unit" show --property LoadState --value 2>/dev/null) == loaded ]] || continue
    echo "restarting $unit"
    unit_do "$unit" reset-failed 2>/dev/null || true
    unit_do "$unit" restart || ignored "$unit" || {
      blame "$unit" failed
      exit 1
    }
  done < <(named_units "$txn/next")
}

job_reload() {
  # nginx has a view of the mounts of its own, which need not follow the host's.
  if [[ -e $run/sites-moved ]]; then rm "$run/sites-moved" && systemctl try-restart nginx.service; fi
  [[ -e $run/reload ]] || return 0
  echo "nginx -t, systemctl reload nginx"
  # An nginx that does not run reads the new map when it starts.
  reload_nginx_with systemctl reload nginx.service || (($? == 3)) || {
    show_journal nginx.service
    exit 1
  }
}

# Whether the system's UNIT was in a state that matches PATTERN before this deploy.
was() {
  # Not with -v, which would take the backslashes of a name for escapes.
  UNIT=$1 awk -v pattern="$2" '$1 == "-" && $2 == ENVIRON["UNIT"] && $3 " " $4 ~ pattern { found = 1 } END { exit !found }' "$txn/units"
}

# The system's units that fail now and did not before. One that restarts after ending well does not.
newly_failing() {
  local unit active sub
  states_of - | while read -r _ unit active sub; do
    [[ $active == failed || $sub == auto-restart* && $(systemctl show --property Result --value -- "$unit") != success ]] || continue
    [[ $unit == honeyctl-guard-* ]] || was "$unit" 'failed|auto-restart' || echo "$unit"
  done
}

# Starts what ran before and has stopped. A job that has merely come to its end is not ours to run again.
resume_units() {
  local unit isolated='' stopped=()
  if was multi-user.target ^active && ! systemctl is-active --quiet multi-user.target; then isolated=yes; fi
  [[ ! -e $run/isolated ]] || isolated=yes
  while read -r unit; do
    if [[ $unit == *.target ]]; then
      [[ -n $isolated ]] || continue
    elif [[ -n $(systemctl show --property TriggeredBy --value -- "$unit") || $unit == user*@* ]]; then
      continue
    elif [[ -z $isolated && -z $(systemctl show --property WantedBy,RequiredBy --value -- "$unit") ]]; then
      grep -qsF -- " $unit" "$run/started" || continue
    fi
    stopped+=("$unit")
  done < <(states_of - | awk 'NR == FNR { now[$2]; next }
    $1 == "-" && $3 == "active" && $2 !~ /\.(mount|swap)$/ && !($2 in now) { print $2 }' - "$txn/units")
  # Some cannot be started by name, or were transient. What matters of the rest is judged afterwards.
  ((${#stopped[@]} == 0)) || systemctl start -- "${stopped[@]}" 2>/dev/null || true
  [[ -z $isolated ]] || systemctl is-active --quiet multi-user.target || die "multi-user.target did not come back"
}

# The last step of an undo: what ran before runs again, on the old files, and nothing new has failed.
units_undo() {
  local unit status=0
  each_part own "$txn/before"
  rebooted || resume_units
  while read -r unit; do
    unit_do "$unit" reset-failed 2>/dev/null || true
    if grep -qxF -- "$unit" "$txn/active-units"; then
      unit_do "$unit" restart || ignored "$unit" || was "$unit" ^activating || { blame "$unit" failed && status=1; }
    else
      unit_do "$unit" stop 2>/dev/null || true
    fi
  done < <(named_units "$txn/before")
  while read -r unit; do
    systemctl reset-failed -- "$unit" || true
    # Only what ran before is started: a backup that failed meanwhile is not ours to run again.
    if was "$unit" ^active; then systemctl restart -- "$unit" || true; fi
  done < <(newly_failing)
  job_reload
  while read -r unit; do
    ignored "$unit" || { blame "$unit" failed && status=1; }
  done < <(newly_failing)
  return "$status"
}
