# shellcheck shell=bash
# The jobs that are about the deploy as a whole.
#
# Reads: $STATE/inbox, and the `before/` of earlier deploys.
# Owns: the deploy's `next/`, `before/`, `boot`, `armed` and `unguarded`; $STATE/name and $STATE/kept.

# shellcheck source=src/engine/guard/units.sh
. "${BASH_SOURCE[0]%/*}/units.sh"

# Takes the upload out of the login user's reach, and lists it for the workstation to compare.
job_stage() {
  cp -RP --preserve=mode "$STATE/inbox/." "$txn/next"
  rm -rf "$STATE/inbox"
  list_files "$txn/next" >&3 &
  find "$txn/next" -mindepth 1 -type d ! -perm 755 -exec chmod 755 {} +
  chmod 700 "$txn/next"
  wait "$!"
}

# Stages PART as the first of DEPLOYS found it. All of them may have units to restart.
job_recall() {
  local part=$1 deploys=("${@:2}") old
  cp -a "$STATE/history/${deploys[0]}/before/$part" "$txn/next/"
  : >"$txn/next/going-back"
  for old in "${deploys[@]:1}"; do
    old=$STATE/history/$old/before/$part/restart
    [[ ! -f $old ]] || cat "$old" >>"$txn/next/$part/restart"
  done
  part_do recalled "$txn/next/$part" "${deploys[@]}"
}

# Copies what was changed by hand to a place that is never pruned.
job_keep() {
  local paths=("$@") path
  mkdir -p "$STATE/kept/$id"
  for path in "${paths[@]}"; do
    if [[ -d $path && ( ! -L $path || $path == /etc/nixos || $path == "$SITES"/* ) ]]; then
      mkdir -p "$STATE/kept/$id$path"
      cp -a --no-preserve=ownership "$path/." "$STATE/kept/$id$path"
    elif [[ -f $path || -L $path ]]; then
      cp -P --parents --preserve=mode,timestamps "$path" "$STATE/kept/$id"
    fi
  done
  chmod -R ug-s,go-w "$STATE/kept/$id"
}

# Records what is live, and from here on an undo has work to do. LIMIT bounds each step of that undo.
job_arm() {
  local limit=$1 ignored=("${@:2}") part parts before file noting journal
  note_units >&3 &
  noting=$!
  note_journal &
  journal=$!
  printf '%s\n' "${ignored[@]}" >"$txn/ignored-units"
  find_parts "$txn/next"
  for part in "${parts[@]}"; do
    before=$txn/before/${part##*/}
    mkdir "$before"
    for file in "$part"/{spec,restart}; do [[ ! -f $file ]] || cp "$file" "$before"; done
    [[ ! -d $STATE/live/${part##*/} ]] || cp -a "$STATE/live/${part##*/}" "$before/live"
    part_do save "$before"
    echo "part ${part##*/}" >>"$txn/entry"
  done
  printf '%s\n' "$(</proc/sys/kernel/random/boot_id)" >"$txn/boot"
  wait "$journal" "$noting"
  sync -f "$STATE"
  echo "$limit" >"$txn/armed"
  sync "$txn/armed" "$txn"
  each_part try "$txn/next"
}

job_confirm() {
  local name=$1 record=$2
  each_part confirm "$txn/next" "$record"
  [[ -z $name ]] || echo "$name" >"$STATE/name"
  sync -f "$STATE"
  record_outcome confirmed
  each_part confirmed "$txn/before"
}

# A step that fails is noted, and the others still run, as they would if they were typed by hand.
job_unguarded() {
  local name=$1 record=$2 jobs=("${@:3}") job
  : >"$txn/unguarded"
  [[ ! -d $txn/next/system ]] || jobs=(plain_switch "${jobs[@]}")
  for job in "${jobs[@]}"; do
    eval "$job" &
    wait "$!" || { job=${job%% *} && echo "the step '${job#job_}' failed, with no guard to undo it" >"$txn/reason"; }
  done
  job_confirm "$name" "$record"
}
