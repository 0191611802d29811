# shellcheck shell=bash
# A trial that is one boot. The guard ends with the reboot, goes on in the trial boot, and undoes only once the old
# system is back: any reboot brings that, and a timer on the kernel's command line forces one.
#
# Owns: the side profiles; $ATTACHED; the deploy's `loader` (while it has boot entries), `back` (the system to return
# to), `booting` (the deadline, once the reboot is asked for), `resume` and `undo.log`; $UP.

# shellcheck source=src/parts/system/boot.sh
. "${BASH_SOURCE[0]%/*}/boot.sh"
# shellcheck source=src/parts/system/menu.sh
. "$lib/menu.sh"

SIDE=${PROFILE%/*}/system-profiles/honeyctl
# A place for units that lasts over a reboot, and that NixOS leaves alone.
ATTACHED=/etc/systemd/system.attached
RESUME=honeyctl-resume.service
DEADLINE=honeyctl-deadline
# The command line stays for the whole boot, and a later switch would start the timer again.
UP=/run/honeyctl-up

in_trial_boot() {
  [[ -e $txn/booting && " $(</proc/cmdline) " == *" honeyctl.trial=$id "* ]] && rebooted
}

unit_parameter() {
  echo "systemd.set_credential_binary=systemd.extra-unit.$1:$(printf '%s\n' '[Unit]' DefaultDependencies=no IgnoreOnIsolate=yes "${@:2}" | base64 -w0)"
}

# The default, unless that has never booted: then the system that has.
way_back() {
  if [[ $PROFILE -ef $1 || -n $(say_stale "$PROFILE") ]]; then readlink -f /run/booted-system; else readlink -f "$PROFILE"; fi
}

# Whether the way back, which has booted, is to hand over to SYSTEM, which ran before. The way back may be months
# older. A system that has just failed its own trial runs again only if the other might not let the user in.
hands_over_to() {
  local path
  [[ -e $txn/booting && /run/current-system -ef $txn/back ]] || return
  is_trial "$1" || return 0
  for path in ssh/sshd_config ssh/authorized_keys.d sudoers doas.conf; do
    [[ ! -e $1/etc/$path ]] || diff -rq {"$1","$txn/back"}/etc/"$path" &>/dev/null || return 0
  done
  return 1
}

# Gives the staged system a boot entry. The installer that runs is the way back's, so that one stays the default, and
# a profile of its own keeps its entry whatever the configurationLimit.
job_enlist() {
  local loader=$1 deadline=$2 system back parameters
  system=$(readlink -f "$txn/next/system/path")
  back=$(way_back "$system")
  rm -f "$txn/next/system/specialisation"
  ln -sT "$back" "$txn/back"
  echo "$loader" >"$txn/loader"
  sync "$txn/loader" "$txn"
  say back "$back" >&3
  (umask 022 && mkdir -p "${SIDE%/*}" && nix-env --profile "${SIDE}_back" --set "$back" && nix-env --profile "${SIDE}_trial" --set "$system")
  switch_to "$back" boot || die "switch-to-configuration boot ended with status $?"
  parameters=(panic=10 boot.panic_on_fail "honeyctl.trial=$id" {rd.,}"systemd.wants=$DEADLINE.timer"
    "$(unit_parameter "$DEADLINE.timer" "ConditionPathExists=!$UP" '[Timer]' "OnBootSec=$deadline" AccuracySec=1)"
    "$(unit_parameter "$DEADLINE.service" SuccessAction=reboot-force)")
  if [[ $loader == grub ]]; then system=$(readlink -f "$system/init"); else system+=/init; fi
  add_entry "$loader" "$system" "${parameters[*]}"
}

# A system with no fleet has no unit of honeyctl's, and the trial may take the sudo that the workstation would need.
attach_resume() (
  umask 022
  mkdir -p "$ATTACHED/multi-user.target.wants"
  printf '%s\n' '[Unit]' 'Description=Go on with a honeyctl deploy after its reboot' "RequiresMountsFor=$STATE" \
    "ConditionPathExists=$STATE/open/lib" '[Service]' Type=oneshot Environment=PATH=/run/wrappers/bin:/run/current-system/sw/bin \
    "ExecStart=/run/current-system/sw/bin/bash -c '. $STATE/open/lib/common.sh && recover'" >"$ATTACHED/$RESUME"
  ln -sfn "../$RESUME" "$ATTACHED/multi-user.target.wants/$RESUME"
)

# Saves the logs, reboots and waits for the end. A shutdown that hangs is forced after the deadline.
go_down() {
  local file
  for file in "$run"/{?,??,???}.log; do cat "$file" >>"$txn/log" && : >"$file"; done
  [[ ! -f $run/undo.log ]] || cp "$run/undo.log" "$txn/undo.log"
  sync
  systemd-run --quiet --collect --on-active "$(<"$txn/booting")" --{timer-,}property=DefaultDependencies=no \
    --timer-property=AccuracySec=1 --property=SuccessAction=reboot-force true || true
  systemctl start --no-block --job-mode=replace-irreversibly reboot.target || systemctl reboot --force
  sleep infinity
}

# Asked twice: in the old boot it reboots, and in the trial boot it waits until the system has started.
job_boot() {
  local deadline=$1
  if ! in_trial_boot; then
    attach_resume 2>/dev/null || true
    risk_accounts
    echo "$deadline" >"$txn/booting"
    # shellcheck disable=SC2154 # The guard's own.
    echo "$deadline $trial_lease $n" >"$txn/resume"
    sync -f "$STATE"
    choose_entry "$(<"$txn/loader")"
    go_down
  fi
  # The workstation is in, so from here on the guard keeps the deadlines.
  : >"$UP"
  systemctl stop "$DEADLINE.timer"
  : >"$run/activated"
  [[ /run/current-system -ef $txn/trial ]] || die "the trial entry has booted $(readlink -f /run/current-system), which is not the new system"
  while [[ -n $(systemctl list-jobs --plain --no-legend multi-user.target) ]]; do
    tick
    ((now < deadline)) || { blame_hung "$deadline" && die "the new system had not finished starting after $deadline s"; exit 1; }
    pause 0.3
  done
}

# For a guard that starts with no lease: the first one of a trial boot gets its lease here.
resume_trial() {
  local n
  [[ -e $run/undo.log || ! -f $txn/undo.log ]] || cp "$txn/undo.log" "$run/"
  [[ -f $txn/resume ]] && in_trial_boot || return 0
  note_trial_accounts
  mkfifo "$run"/{inbox,bell}
  read -r _ _ n <"$txn/resume"
  while ((--n > 0)); do : >"$run/$n.log"; done
  mv "$txn/resume" "$run/lease"
}

# Takes the trial's entry and profiles away. The boot loader's files follow with the next installer.
drop_trial_entry() {
  remove_entry "$(<"$txn/loader")"
  rm -f "$SIDE"_{back,trial} "$SIDE"_{back,trial}-*-link "$ATTACHED"/{,multi-user.target.wants/}"$RESUME"
  rmdir "${SIDE%/*}" "$ATTACHED"/{multi-user.target.wants,} 2>/dev/null || true
}

# A default that has been seen not to boot, or never to, does not become the default again.
withdraw_trial() {
  [[ -f $txn/loader ]] || return 0
  drop_trial_entry
  if [[ -e $txn/booting ]] && rebooted && [[ $PROFILE -ef $txn/before/system/default && ! $PROFILE -ef $txn/back ]]; then
    (umask 022 && nix-env --profile "$PROFILE" --set "$(readlink "$txn/back")")
  fi
  switch_to "$PROFILE" boot
}

# The undo in a trial boot. Only a confirmation that failed halfway has touched the way back.
leave_trial_boot() {
  if [[ -e $txn/confirming ]]; then
    (restore_default "$txn/before/system" && withdraw_trial && rm "$txn/confirming")
    attach_resume
  fi
  go_down
} &>/dev/null

# The offset of the trial boot in the journal, if it got far enough to write one.
trial_journal() {
  local boot
  for boot in -1 -2 -3; do
    if journalctl --quiet --dmesg --boot "$boot" --output cat 2>/dev/null | grep -F " honeyctl.trial=$id " >/dev/null; then
      echo "$boot"
      return
    fi
  done
  return 1
}

# Why the old system is back, where no guard has said so.
lost_boot() {
  if trial_journal >/dev/null; then
    echo "the new system booted, but the workstation did not get in within $(<"$txn/booting") s, or the power was cut"
  else
    echo "the new system did not come up, and left no journal: its kernel or initrd failed, or the power was cut"
  fi
}

show_trial_journal() {
  local boot
  boot=$(trial_journal) || return 0
  echo "the journal of the failed boot ends with these warnings; \`journalctl -b $boot\` on the host has it all:"
  journalctl --no-pager --quiet --boot "$boot" --priority warning --output short-monotonic --no-hostname | tail -n 20 | sed 's/^/  /'
}
