# shellcheck shell=bash
# What the guard's scripts share: which deploy this is, and how to reach its parts.
#
# A deploy changes parts: `system`, `secrets`, `sync-ID` and `site-DOMAIN`. In its folder, `next/PART` says how a
# part should be and `before/PART` how it was, in one form, so deploy, undo and rollback share their code.
# Facts go to descriptor 3, apart from the log, where a site's build could forge them.
#
# Reads: its own place, which is $RUN/ID/lib, and `kinds` there.
# Owns: the variables lib, run, id and txn. `run` lasts until a reboot, and `txn` is the deploy's folder on disk.

[[ -z ${loaded-} ]] || return 0
loaded=yes
lib=${BASH_SOURCE[0]%/*}
# shellcheck source=src/base/common.sh
. "$lib/common.sh"
run=${lib%/*}
id=${run##*/}
txn=$STATE/history/$id

# The parts in FOLDER, in the order of a plan. Sets parts.
find_parts() {
  local kind part
  parts=()
  while read -r kind; do
    for part in "$1/$kind" "$1/$kind"-*; do [[ ! -d $part ]] || parts+=("$part"); done
  done <"$lib/kinds"
}

# Calls the function KIND_VERB of PART, if its kind has one. Each has save, undo and by_hand; it may have
# recalled, try, own, reachable, confirm and confirmed.
part_do() {
  local name=${2##*/}
  name=${name%%-*}_$1
  ! declare -F "$name" >/dev/null || "$name" "${@:2}"
}

# The same for each part in FOLDER.
each_part() {
  local part parts
  find_parts "$2"
  for part in "${parts[@]}"; do part_do "$1" "$part" "${@:3}"; done
}

# Makes the host's record of PART the one that PART holds. It does so in one step where mv can, since git says nothing
# of a push that finds no hook.
put_live() {
  local live=$STATE/live/${1##*/} spare=$STATE/live/.spare
  if [[ ! -d $1/live ]]; then
    rm -rf "$live" "$spare"
    return
  fi
  [[ ! -e $spare ]] || rm -rf "$spare"
  cp -a "$1/live" "$spare"
  if mv -T --exchange "$spare" "$live" 2>/dev/null; then rm -rf "$spare"; else rm -rf "$live" && mv -T "$spare" "$live"; fi
}

# Runs a command in a subshell, and adds what it prints to LOG. All that a deploy logs passes here, to be masked.
logged() {
  local status masking output
  exec {output}> >(without_secrets "$txn"/{next,before}/secrets/files/* >>"$1" 3>&-)
  masking=$!
  ("${@:2}") >&"$output" 2>&1 {output}>&-
  status=$?
  exec {output}>&-
  # Something that the command left running may hold the pipe for good.
  for _ in {1..1000}; do
    kill -0 "$masking" 2>/dev/null || break
    pause 0.002
  done
  return "$status"
}

record_outcome() {
  : >"$txn/outcome.$1"
  sync "$txn"
}

rebooted() {
  [[ $(</proc/sys/kernel/random/boot_id) != "$(<"$txn/boot")" ]]
}
