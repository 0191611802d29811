# shellcheck shell=bash disable=SC2154
# Judging systemd's units against how they were before the deploy, and restarting those that a part names.

# A unit that systemd keeps restarting never reaches `failed`, and is no better.
FAILING=failed,auto-restart,auto-restart-queued

failed_units() {
  systemctl list-units --plain --no-legend --full --state="$FAILING" | awk '$1 !~ /\.scope$/ { print $1 }'
}

# Records which units fail and which run, and which of those that the staged parts name are active.
note_units() {
  local unit state
  systemctl list-units --plain --no-legend --full --state="$FAILING,active" | while read -r unit _ state _; do
    case $state:$unit in
    active:*.service) echo "$unit" >&6 ;;
    active:* | *.scope) ;;
    *) echo "$unit" ;;
    esac
  done >"$txn/failed-units" 6>"$txn/running-units"
  named_units "$txn/next" | while read -r unit; do
    if unit_do "$unit" is-active --quiet 2>/dev/null; then echo "$unit"; fi
  done >"$txn/active-units"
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
    [[ $1 != $pattern ]] || return 0
  done <"$txn/ignored-units"
  return 1
}

# What UNIT has logged since this deploy began.
show_journal() {
  local began match=(--unit "$1")
  [[ $1 != *:* ]] || match=("_SYSTEMD_USER_UNIT=${1#*:}" + "USER_UNIT=${1#*:}")
  # That unit only asks nginx to reload, and nginx gives the reason.
  [[ $1 != nginx-config-reload.service ]] || match=(--unit nginx.service)
  read -r _ began <"$txn/entry"
  journalctl --no-pager --quiet --output cat --since "@$began" --lines 15 "${match[@]}" 2>&1 | without_secrets | sed 's/^/  /'
}

unit_failed() {
  echo "$1 failed; its journal:"
  show_journal "$1"
  say failed "$1" >&3
}

# Fails if a unit has failed that was fine before.
judge_units() {
  local unit status=0
  while read -r unit; do
    if grep -qxF -- "$unit" "$txn/failed-units"; then
      say warning "$unit had failed before this deploy, and still has" >&3
    elif ignored "$unit"; then
      say warning "$unit failed, and is on the ignore list" >&3
    else
      unit_failed "$unit"
      status=1
    fi
  done < <(
    failed_units
    named_units "$txn/before" | while read -r unit; do
      [[ $unit == *:* ]] || continue
      case $(unit_do "$unit" show --property SubState --value 2>/dev/null) in failed | auto-restart*) echo "$unit" ;; esac
    done
  )
  return "$status"
}

restart_units() {
  local unit
  while read -r unit; do
    # The system that a rollback returns to may be older than the unit.
    [[ ! -e $run/going-back || $(unit_do "$unit" show --property LoadState --value 2>/dev/null) == loaded ]] || continue
    echo "restarting $unit"
    unit_do "$unit" reset-failed 2>/dev/null || true
    unit_do "$unit" restart || ignored "$unit" || {
      unit_failed "$unit"
      exit 1
    }
  done < <(named_units "$txn/next")
}

# The last step of an undo: what ran before runs again, on the old files, and nothing new has failed.
units_undo() {
  local unit
  own_files "$txn/before"
  while read -r unit; do
    unit_do "$unit" reset-failed 2>/dev/null || true
    if grep -qxF -- "$unit" "$txn/active-units"; then
      unit_do "$unit" restart
    else
      unit_do "$unit" stop 2>/dev/null || true
    fi
  done < <(named_units "$txn/before")
  while read -r unit; do
    ! grep -qxF -- "$unit" "$txn/failed-units" || continue
    systemctl reset-failed -- "$unit" || true
    # Only what ran before is started: a backup that failed meanwhile is not ours to run again.
    if grep -qxF -- "$unit" "$txn/running-units"; then systemctl restart -- "$unit" || true; fi
  done < <(failed_units)
  job_reload
  judge_units
}
