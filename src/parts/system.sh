# shellcheck shell=bash
# The part `system`: the running system, the boot default and honeyctl's entries in /etc/nixos.
# Its folder holds `path` (a link into the store), `nixos/` (those entries) and `live/`.
#
# Reads: that folder. Owns: those entries of /etc/nixos, $STATE/live/system, and the deploy's `root`, `confirming`
# and `installing`.

# shellcheck source=src/parts/system/stage.sh
. "${BASH_SOURCE[0]%/*}/stage.sh"
# shellcheck source=src/parts/system/boot.sh
. "$lib/boot.sh"

# What decides which configuration nixos-rebuild builds. Whatever else is in /etc/nixos is left alone, as
# the system may read it while it runs.
ENTRIES=(configuration.nix flake.nix system.nix honeyctl)

note_system() {
  ln -sfnT "$(readlink -f /run/current-system)" "$1/path"
  ln -sfnT "$(readlink -f "$PROFILE")" "$1/default"
  readlink "$PROFILE" >"$1/generation"
  if [[ ! $1/path -ef $txn/next/system/path ]]; then nix-store --add-root "$txn/root" --realise "$(readlink "$1/path")" >/dev/null; fi
  save_accounts
}

system_save() {
  local entry
  note_system "$1"
  [[ ! -L /etc/nixos ]] || cp -P /etc/nixos "$1/link"
  mkdir "$1/nixos"
  for entry in "${ENTRIES[@]}"; do
    if [[ -e /etc/nixos/$entry || -L /etc/nixos/$entry ]]; then cp -a "/etc/nixos/$entry" "$1/nixos/"; fi
  done
}

# For a rollback.
system_recalled() {
  [[ -e $1/path ]] || die "garbage collection has removed that system: choose a later deploy"
  mkdir -p "$STATE/stage"
  say built "$(nix-store --add-root "$STATE/stage/result" --realise "$(readlink "$1/path")" | xargs readlink)" >&3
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
  activate "$txn/next/system/path"
  say_units >&3
}

# What `nixos-rebuild switch` does by hand, for a deploy with no guard.
plain_switch() {
  hold_mounts
  make_default "$txn/next/system/path" switch
}

# With the trial, which was `test`, this `boot` makes up a whole `nixos-rebuild switch`. RECORD, if any, says what
# the system was built from.
system_confirm() {
  local part=$1 record=$2
  follow_mounts
  if [[ -e $run/activated && ! /run/current-system -ef $part/path ]]; then
    die "something else has switched the system during its trial"
  fi
  if [[ ! -e $txn/unguarded ]] && [[ ! $PROFILE -ef $part/path || -e $run/activated ]]; then
    list_boot_menus >"$txn/confirming"
    sync "$txn/confirming" "$txn"
    make_default "$part/path" boot
  fi
  if [[ -n $record ]]; then
    mkdir -p "$part/live"
    printf '%s\n' "$record" >"$part/live/record"
    # Nix would look for a flake in /etc/nixos in any git repository around it, and not find it there.
    if [[ -L $part/nixos/flake.nix ]]; then
      mv "$part/nixos/honeyctl" "$part/live/honeyctl"
      ln -s "$STATE/live/system/honeyctl" "$part/nixos/honeyctl"
    fi
    chmod 700 "$part/live"
  fi
  : >"$txn/installing"
  sync "$txn"
  put_entries "$part"
}

put_entries() {
  local entry
  put_live "$1"
  if [[ -L $1/link ]]; then
    if [[ ! -L /etc/nixos ]]; then
      mkdir -p "$STATE/kept/$id"
      [[ ! -e /etc/nixos ]] || mv -T --backup=numbered /etc/nixos "$STATE/kept/$id/nixos"
      cp -PT "$1/link" /etc/nixos
    fi
    return
  fi
  # A link leads into somebody's repository, which is not ours to write in.
  if [[ -L /etc/nixos ]]; then
    rm -rf /etc/nixos.honeyctl
    mkdir /etc/nixos.honeyctl
    tar -C /etc/nixos/ --exclude=./.git -cf - . | tar -C /etc/nixos.honeyctl -xpf -
    # A closed home folder may be all that kept these files private.
    anyone_may_enter /etc/nixos || chmod go= /etc/nixos.honeyctl
    rm /etc/nixos
    mv /etc/nixos.honeyctl /etc/nixos
  fi
  [[ -d /etc/nixos ]] || install -d -m 755 /etc/nixos
  for entry in "${ENTRIES[@]}"; do
    rm -rf "/etc/nixos/${entry:?}"
    if [[ -e $1/nixos/$entry || -L $1/nixos/$entry ]]; then cp -a "$1/nixos/$entry" /etc/nixos/; fi
  done
}

system_undo() {
  local part=$1 wanted=$1/path status=0
  # What inhibits a live switch inhibits the way back as well, which must not be refused.
  export NIXOS_NO_CHECK=1
  if rebooted; then wanted=$part/default; fi
  # The running system comes first: that is what lets the user in. Each step runs whatever became of the last.
  if [[ -e $run/activated || ! /run/current-system -ef $wanted ]] || rebooted; then
    restore_accounts &
    wait "$!" || status=1
  fi
  if [[ -e $run/activated || ! /run/current-system -ef $wanted ]]; then
    switch_back "$wanted" &
    wait "$!" || status=1
    regain_mounts
  fi
  if [[ -e $txn/confirming ]]; then
    restore_default "$part" &
    wait "$!" || status=1
  fi
  [[ ! -e $txn/installing ]] || put_entries "$part"
  [[ $status == 0 && /run/current-system -ef $wanted ]]
}

system_by_hand() {
  echo "nix-env --profile $PROFILE --set $(readlink "$1/default")"
  echo "NIXOS_NO_CHECK=1 $(readlink "$1/default")/bin/switch-to-configuration switch"
  [[ ! -e $txn/installing ]] || echo "cp -a --remove-destination $1/nixos/. /etc/nixos/"
}
