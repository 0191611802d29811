# shellcheck shell=bash
# What the hook does around its steps when a plain `git push` starts it: locking, undoing and keeping records.
#
# Reads: the refs that were pushed, on stdin; publish.sh's variables, as declared below.
# Owns: in the site's folder, `pushes`, `logs/`, `pushing`, and `unsettled` from a swap until its checks have passed.

declare domain user branch home release was

# Waits for the lock that deploys and pushes share. An open deploy holds the host even between connections.
take_lock() {
  local told='' now deadline
  tick
  deadline=$((now + 600))
  exec 9<"$STATE/lock"
  until flock -w 1 9 && [[ ! -L $STATE/open ]]; do
    flock -u 9
    [[ -n $told ]] || step "waiting for $([[ -L $STATE/open ]] && echo "deploy $(basename "$(readlink "$STATE/open")")" || echo "another push") to finish"
    told=yes
    tick
    ((now < deadline)) || die "the host stayed locked for 10 minutes: see honeyctl status"
    pause 0.3
  done
}

not_published() {
  printf '\n%s\n' "************************************************************" >&2
  printf '%s\n\n' "NOT PUBLISHED: $domain still serves what it served before." \
    "The commits have arrived. Mend the fault above, then push again." >&2
  printf '%s\n' "************************************************************" >&2
}

# Takes release $id away again. Sets outcome.
take_back() {
  outcome=failed
  if [[ $home/current -ef $release ]]; then
    outcome=undone
    point "$home/current" "releases/$was"
  fi
  [[ ! -e $home/unsettled ]] || (reload_nginx) || outcome=broken
  rm -rf "$release" "$home/builds/$id"
}

record_push() {
  printf '%s %(%s)T %s %s %s %s\n' "$id" -1 "$who" "$commit" "$outcome" "$was" >>"$home/pushes"
  rm -f "$home/pushing" "$home/unsettled"
}

# Undoes a push that was killed before it had proven its release. The caller has the lock.
mend() {
  local id who commit was release outcome
  [[ -f $home/unsettled ]] || return 0
  read -r id who commit was <"$home/unsettled"
  release=$home/releases/$id
  step "push $id was cut off, and is undone" | tee -a "$home/logs/$id"
  take_back
  record_push
}

# For systemd and for a deploy, which cannot know whether the push still runs.
mend_when_free() {
  local now deadline
  tick
  deadline=$((now + 3600))
  exec 9<"$STATE/lock"
  while [[ -e $home/unsettled ]] && ((now < deadline)); do
    if flock -n 9; then mend; else pause 0.3; fi
    tick
  done
}

# A plain `git push`: a transaction of the site alone, with this process as its guard.
publish_push() {
  local outcome=confirmed who="${SUDO_USER:-${DOAS_USER:-$user}}" status next_id
  take_lock
  mend
  # The tip as it is now: pushes that waited for the lock need not get it in their order.
  commit=$(site_git rev-parse --verify "refs/heads/$branch^{commit}")
  find_next_id
  id=$next_id
  prepare
  mkdir -p "$home/logs"
  : >"$home/logs/$id"
  printf 'a git push by %s, since %(%F %T %Z)T\n' "$who" -1 >"$home/pushing"
  # shellcheck disable=SC2034 # For check_site.
  answered=$(ask /)
  set +e
  (
    set -e
    publish
    rm -f "$home/unsettled"
  ) 2>&1 | without_secrets | tee -p "$home/logs/$id"
  status=${PIPESTATUS[0]}
  ((status == 0)) || take_back
  record_push
  ((status == 0)) || exit "$status"
  announce "$was" || step "warning: the after-publish step failed; the site is live all the same"
  prune "$was"
}

receive() {
  local new ref pushed=''
  while read -r _ new ref; do
    if [[ $ref != "refs/heads/$branch" ]]; then
      step "${ref#refs/*/} is stored; only $branch is published"
    elif [[ $new =~ ^0+$ ]]; then
      step "$branch was deleted; the site stays as it is"
    else
      pushed=yes
    fi
  done
  [[ -n $pushed ]] || return 0
  # The push goes on to its end even if whoever started it hangs up.
  trap '' HUP PIPE
  trap '(($? == 0)) || not_published' EXIT
  [[ $(id -un) == "$user" ]] || die "this push came as $(id -un), but $user publishes $domain: run honeyctl hook install"
  publish_push
}
