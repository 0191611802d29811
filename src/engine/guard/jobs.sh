# shellcheck shell=bash disable=SC2154
# The jobs that are about the deploy as a whole. Facts go to descriptor 3, apart from the log, where a
# site's build could forge them.
#
# A deploy changes parts: `system`, `secrets`, `sync-ID` and `site-DOMAIN`. `next/PART` says how a part
# should be and `before/PART` how it was, in one form, so deploy, undo and rollback share their code.

# Takes the upload out of the login user's reach, and lists it for the workstation to compare.
job_stage() {
  local part
  cp -RP --preserve=mode "$STATE/inbox/." "$txn/next"
  rm -rf "$STATE/inbox"
  while (($#)); do
    part=$txn/next/$1
    [[ ! -L $part && ! -L $part/tree && ! -L $part/unchanged ]] || die "the upload was tampered with"
    mkdir -p "$part/tree"
    [[ ! -s $part/unchanged ]] || rsync -lp --no-implied-dirs --from0 --files-from="$part/unchanged" "$2/" "$part/tree/"
    shift 2
  done
  list_files "$txn/next" >&3 &
  find "$txn/next" -mindepth 1 -type d ! -perm 755 -exec chmod 755 {} +
  chmod 700 "$txn/next"
  wait "$!"
}

# Stages PART as the first of the deploys ID... found it. All of them may have units to restart.
job_recall() {
  local part=$1 old
  cp -a "$STATE/history/$2/before/$part" "$txn/next/"
  : >"$run/going-back"
  for old in "${@:3}"; do
    old=$STATE/history/$old/before/$part/restart
    [[ ! -f $old ]] || cat "$old" >>"$txn/next/$part/restart"
  done
  [[ $part == system ]] || return 0
  [[ -e $txn/next/system/path ]] || die "garbage collection has removed that system: choose a later deploy"
  mkdir -p "$STATE/stage"
  say built "$(nix-store --add-root "$STATE/stage/result" --realise "$(readlink "$txn/next/system/path")" | xargs readlink)" >&3
}

# Copies what was changed by hand to a place that is never pruned.
job_keep() {
  local path
  mkdir -p "$STATE/kept/$id"
  for path; do
    [[ -e $path ]] || continue
    if [[ -d $path ]]; then
      mkdir -p "$STATE/kept/$id$path"
      cp -a --no-preserve=ownership "$path/." "$STATE/kept/$id$path"
    else
      cp -L --parents --preserve=mode,timestamps "$path" "$STATE/kept/$id"
    fi
  done
  chmod -R ug-s,go-w "$STATE/kept/$id"
}

save_live() {
  [[ ! -d $STATE/live/${1##*/} ]] || cp -a "$STATE/live/${1##*/}" "$1/live"
}

put_live() {
  local live=$STATE/live/${1##*/}
  rm -rf "$live"
  [[ ! -d $1/live ]] || cp -a "$1/live" "$live"
}

# Records what is live, and from here on an undo has work to do. LIMIT bounds each step of that undo.
job_arm() {
  local limit=$1 part before kind file noting
  note_units &
  noting=$!
  printf '%s\n' "${@:2}" >"$txn/ignored-units"
  for part in "$txn"/next/*/; do
    part=${part%/}
    before=$txn/before/${part##*/}
    kind=${before##*/}
    mkdir "$before"
    for file in "$part"/{spec,restart}; do [[ ! -f $file ]] || cp "$file" "$before"; done
    save_live "$before"
    "${kind%%-*}_save" "$before"
    echo "part ${part##*/}" >>"$txn/entry"
  done
  printf '%s\n' "$(</proc/sys/kernel/random/boot_id)" >"$txn/boot"
  wait "$noting"
  sync -f "$STATE"
  echo "$limit" >"$txn/armed"
  sync "$txn/armed" "$txn"
  for part in "$txn"/next/{secrets,sync-*}; do [[ ! -d $part ]] || files_put "$part"; done
}

job_restart() {
  own_files "$txn/next"
  restart_units
  # A service that dies of its new files mostly does so just after it has started.
  [[ -z $(named_units "$txn/next") ]] || pause 1
  judge_units
}

# MODE is `switch` or `boot`. RECORD, if any, says what the system was built from.
job_confirm() {
  local name=$1 mode=$2 record=$3 part
  if [[ -d $txn/next/system || -n $(named_units "$txn/next") ]]; then judge_units; fi
  [[ ! -d $txn/next/system ]] || system_confirm "$txn/next/system" "$mode" "$record"
  echo "$name" >"$STATE/name"
  sync -f "$STATE"
  record_outcome confirmed
  for part in "$txn"/before/site-*; do
    site_confirmed "$part" || say warning "the after-publish step of ${part##*/site-} failed" >&3
  done
}
