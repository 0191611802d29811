# shellcheck shell=bash disable=SC2154,SC2034
# What the hook does around its steps when a plain `git push` starts it: locking, undoing and keeping records.

# Waits for the lock that deploys and pushes share. An open deploy holds the host even between connections.
take_lock() {
  local told='' deadline=$((SECONDS + 600))
  exec 9<"$STATE/lock"
  until flock -w 1 9 && [[ ! -L $STATE/open ]]; do
    flock -u 9
    [[ -n $told ]] || step "waiting for $([[ -L $STATE/open ]] && echo "deploy $(basename "$(readlink "$STATE/open")")" || echo "another push") to finish"
    told=yes
    ((SECONDS < deadline)) || die "the host stayed locked for 10 minutes: see honeyctl status"
    pause 0.3
  done
}

not_published() {
  printf '\n%s\n' "************************************************************" >&2
  printf '%s\n\n' "NOT PUBLISHED: $domain still serves what it served before." \
    "The commits have arrived. Mend the fault above, then push again." >&2
  printf '%s\n' "************************************************************" >&2
}

# A plain `git push`: a transaction of the site alone, with this process as its guard.
publish_push() {
  local outcome=confirmed who="${SUDO_USER:-$user}" status
  take_lock
  # The tip as it is now: pushes that waited for the lock need not get it in their order.
  commit=$(site_git rev-parse --verify "refs/heads/$branch^{commit}")
  find_next_id
  id=$next_id
  prepare
  mkdir -p "$home/logs"
  : >"$home/logs/$id"
  printf 'a git push by %s, since %(%F %T %Z)T\n' "$who" -1 >"$home/pushing"
  answered=$(ask /)
  set +e
  (
    set -e
    publish
  ) 2>&1 | tee -p "$home/logs/$id"
  status=${PIPESTATUS[0]}
  if ((status != 0)); then
    outcome=failed
    if [[ $home/current -ef $release ]]; then
      outcome=undone
      point "$home/current" "releases/$was"
      (reload_nginx) || outcome=broken
    fi
    [[ $home/current -ef $release ]] || rm -rf "$release" "$home/builds/$id"
  fi
  printf '%s %(%s)T %s %s %s %s\n' "$id" -1 "$who" "$commit" "$outcome" "$was" >>"$home/pushes"
  rm -f "$home/pushing"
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
