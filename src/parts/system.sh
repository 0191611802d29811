# shellcheck shell=bash
# The part `system`: the running system, the boot default and honeyctl's entries in /etc/nixos.
# Its folder holds `path` (a link into the store), `specialisation` if one is to run, `live/`, and `nixos/` (those
# entries). With `no-fleet` beside it, `nixos/` is only a source to build from.
#
# Reads: that folder. Owns: the deploy's `trial`, `root`, `default-root`, `confirming` and `installing`.

# shellcheck source=src/parts/system/stage.sh
. "${BASH_SOURCE[0]%/*}/stage.sh"
# shellcheck source=src/parts/system/reboot.sh
. "$lib/reboot.sh"
# shellcheck source=src/parts/system/collect.sh
. "$lib/collect.sh"
# shellcheck source=src/parts/system/entries.sh
. "$lib/entries.sh"

note_system() {
  ln -sfnT "$(readlink -f /run/current-system)" "$1/path"
  ln -sfnT "$(readlink -f "$PROFILE")" "$1/default"
  readlink "$PROFILE" >"$1/generation"
  if [[ ! $1/path -ef $txn/next/system/path ]]; then nix-store --add-root "$txn/root" --realise "$(readlink "$1/path")" >/dev/null; fi
  [[ $1/default -ef $1/path ]] || nix-store --add-root "$txn/default-root" --realise "$(readlink "$1/default")" >/dev/null
  save_accounts
}

system_save() {
  note_system "$1"
  cp -P "$txn/next/system/path" "$txn/trial"
  save_entries "$1"
}

system_try() {
  say_stale "$1/path" >&3
}

# For a rollback. If a specialisation ran, it runs again, and the system that it belongs to is the default.
system_recalled() {
  local variant
  recall_entries "$@"
  for variant in "$1"/default/specialisation/*; do
    [[ $variant -ef $1/path ]] || continue
    echo "${variant##*/}" >"$1/specialisation"
    ln -sfnT "$(readlink "$1/default")" "$1/path"
  done
  [[ -e $1/path ]] || die "garbage collection has removed that system: choose a later deploy"
  mkdir -p "$STATE/stage"
  say built "$(nix-store --add-root "$STATE/stage/result" --realise "$(readlink "$1/path")" | xargs readlink)" >&3
}

# Stages the boot default as it is, to be booted.
job_pending() {
  mkdir -p "$txn/next/system"
  [[ ! -d $STATE/live/system ]] || cp -a "$STATE/live/system" "$txn/next/system/live"
  built "$(readlink -f "$PROFILE")"
}

# What is to run of the staged system.
to_run() {
  local part=$txn/next/system
  if [[ -f $part/specialisation ]]; then echo "$part/path/specialisation/$(<"$part/specialisation")"; else echo "$part/path"; fi
}

# The one activation of a deploy. The boot default stays, so pulling the plug brings back the old system.
job_activate() {
  local before=$txn/before/system
  hold_mounts
  await_switch_lock
  if [[ ! /run/current-system -ef $before/path || ! $PROFILE -ef $before/default ]]; then
    echo "another switch came first"
    note_system "$before"
    note_units >/dev/null
    say replaces "$(readlink "$before/path")" "$(readlink "$before/default")" >&3
  fi
  : >"$run/activated"
  risk_accounts
  activate "$(to_run)"
}

# What `nixos-rebuild switch` does by hand, for a deploy with no guard.
plain_switch() {
  hold_mounts
  make_default "$txn/next/system/path" switch "$(cat "$txn"/next/system/specialisatio[n] </dev/null)"
}

# With the trial, which was `test`, this `boot` makes up a whole `nixos-rebuild switch`. RECORD, if any, says what
# the system was built from.
system_confirm() {
  local part=$1 record=$2
  follow_mounts
  if [[ -e $run/activated && ! /run/current-system -ef $(to_run) ]]; then
    die "something else has switched the system during its trial"
  fi
  if [[ ! -e $txn/unguarded ]] && [[ ! $PROFILE -ef $part/path || -e $run/activated ]]; then
    list_boot_menus >"$txn/confirming"
    sync "$txn/confirming" "$txn"
    [[ ! -f $txn/loader ]] || drop_trial_entry
    make_default "$part/path" boot
  fi
  [[ -z $record ]] || prepare_entries "$part" "$record"
  : >"$txn/installing"
  sync "$txn"
  put_entries "$part"
}

# Whether SYSTEM is the one on trial, or a specialisation of it.
is_trial() {
  local system
  for system in "$txn/trial" "$txn"/trial/specialisation/*; do [[ ! $1 -ef $system ]] || return 0; done
  return 1
}

system_undo() {
  local part=$1 wanted=$1/path status=0
  # What inhibits a live switch inhibits the way back as well, which must not be refused.
  export NIXOS_NO_CHECK=1
  # Days may have passed since a reboot. What a person has switched to meanwhile stays.
  if rebooted && is_trial /run/current-system && [[ ! -e $txn/booting || -e $txn/confirming ]]; then
    wanted=$part/default
  elif rebooted && ! hands_over_to "$part/path"; then
    wanted=/run/current-system
  fi
  # The running system comes first: that is what lets the user in. Each step runs whatever became of the last.
  restore_accounts &
  wait "$!" || status=1
  if [[ -e $run/activated || ! /run/current-system -ef $wanted ]]; then
    switch_back "$wanted" &
    wait "$!" || status=1
    regain_mounts
  fi
  if [[ -e $txn/confirming ]] && { is_trial "$PROFILE" || [[ $PROFILE -ef $part/default ]]; }; then
    restore_default "$part" &
    wait "$!" || status=1
  fi
  [[ ! -e $txn/installing ]] || put_entries "$part"
  [[ $status == 0 && /run/current-system -ef $wanted ]]
}

system_by_hand() {
  echo "nix-env --profile $PROFILE --set $(readlink "$1/default")"
  echo "NIXOS_NO_CHECK=1 $(readlink "$1/default")/bin/switch-to-configuration switch"
  [[ ! -e $txn/installing || ! -d $1/nixos ]] || echo "cp -a --remove-destination $1/nixos/. /etc/nixos/"
}
