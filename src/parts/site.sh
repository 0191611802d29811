# shellcheck shell=bash
# The part `site-DOMAIN`: the hook with its files (`live/`), the live release and the branch's tip. Its
# `spec` sets domain, user, repo and branch. The site's folder is that user's, so root works in it only as
# that user.
#
# Reads: that folder. Owns: $STATE/live/site-DOMAIN; in the repository, the hook, the branch and `lfs/`;
# the link `current`.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

declare domain user repo branch

site_spec() {
  # shellcheck source=/dev/null
  if [[ -f $1/spec ]]; then . "$1/spec"; else . "$1/live/spec"; fi
  home=$SITES/$domain
}

site_git() {
  as_user "$user" git --git-dir "$repo" "$@"
}

# By number, since the system of the moment may not have the user: after a power cut in a first deploy, say.
as_owner() {
  local ids
  ids=$(stat -c %u:%g "$home")
  setpriv --reuid "${ids%:*}" --regid "${ids#*:}" --clear-groups "$@"
}

site_hook() {
  (umask 022 && as_user "$user" bash "$STATE/live/site-$domain/post-receive" "$@" 3>&-)
}

live_release() {
  local link
  link=$(readlink "$home/current") || link=0
  [[ ${link##*/} =~ ^[0-9]{1,9}$ ]] || die "$home/current does not lead to a release"
  echo "${link##*/}"
}

site_save() {
  [[ -f $1/spec ]] || cp "$txn/next/${1##*/}/live/spec" "$1/spec"
  site_spec "$1"
  live_release >"$1/release"
  echo "was $domain $(<"$1/release")" >>"$txn/entry"
}

# Makes the bare repository if there is none, and links the hook into it. Another hook is set aside.
install_hook() {
  local hook=$repo/hooks/post-receive ours=$STATE/live/site-$domain/post-receive
  [[ -d $home/releases ]] || die "this host's system has no site $domain yet: run honeyctl deploy"
  if [[ -d $home/builds && $(stat -c %U "$home/builds") != "$user" ]]; then chown -hR "$user:" "$home"; fi
  if [[ ! -d $repo/objects ]]; then
    (umask 027 && as_user "$user" git init --quiet --bare --initial-branch "$branch" "$repo")
  elif [[ $(stat -L -c %U "$repo") != "$user" ]]; then
    die "$repo belongs to $(stat -L -c %U "$repo"): set user = \"$(stat -L -c %U "$repo")\" for the site in host.toml"
  fi
  ! is_our_hook "$hook" "$domain" || return 0
  as_user "$user" mkdir -p "$repo/hooks"
  if [[ -e $hook && ! $hook -ef $ours ]]; then
    echo "$hook.before-honeyctl-$id" >"$txn/before/site-$domain/set-aside"
    as_user "$user" mv -T "$hook" "$hook.before-honeyctl-$id"
  fi
  if [[ -x $ours ]]; then
    as_user "$user" ln -sfnT "$ours" "$hook"
  else
    hook_starter "$domain" | as_user "$user" tee "$hook.new" >/dev/null
    as_user "$user" chmod 755 "$hook.new"
    as_user "$user" mv -fT "$hook.new" "$hook"
  fi
}

# Makes release N live, and notes whether nginx has a new map to read.
go_to_release() {
  [[ -d $home/releases/$1/public ]] || die "release $1 of $domain is gone"
  [[ ! $home/current -ef $home/releases/$1 ]] || return 0
  diff -rq "$home/current/maps" "$home/releases/$1/maps" >/dev/null 2>&1 || : >"$run/reload"
  as_owner ln -sfnT "releases/$1" "$home/current.new"
  as_owner mv -fT "$home/current.new" "$home/current"
}

# Moves the branch to COMMIT: forward, or away from one of the DROPPED. A push may have come since the plan.
move_branch() {
  local tip dropped
  tip=$(site_git rev-parse --quiet --verify "refs/heads/$branch") || true
  if [[ -n $tip && " $* " != *" $tip "* ]] && ! site_git merge-base --is-ancestor "$tip" "$1"; then
    die "somebody has just pushed ${tip:0:7} to $domain: pull it, and deploy again"
  fi
  for dropped in "${@:2}"; do
    ! site_git cat-file -e "$dropped" 2>/dev/null || site_git update-ref "refs/kept/$id-${dropped:0:7}" "$dropped"
  done
  [[ $tip != "$1" ]] || return 0
  echo "$1 $tip" >"$txn/before/site-$domain/moved"
  site_git -c core.logAllRefUpdates=true update-ref "refs/heads/$branch" "$1" "$tip"
}

# Takes the branch back, unless somebody has pushed on top of it.
move_branch_back() {
  local ours tip
  read -r ours tip <"$1/moved"
  [[ $(site_git rev-parse --quiet --verify "refs/heads/$branch") == "$ours" ]] || return 0
  if [[ -n $tip ]]; then site_git update-ref "refs/heads/$branch" "$tip" "$ours"; else site_git update-ref -d "refs/heads/$branch" "$ours"; fi
}

# Installs the hook of DOMAIN, and with COMMIT has it publish that. FORCE builds even an unchanged source.
job_publish() {
  local domain=$1 commit=$2 force=$3 dropped=("${@:4}") part=$txn/next/site-$1 note
  site_spec "$part"
  put_live "$part"
  install_hook
  [[ -n $commit ]] || return 0
  [[ ! -s $part/pack ]] || (umask 027 && site_git index-pack --stdin --fix-thin <"$part/pack" >/dev/null)
  [[ ! -d $part/lfs ]] || tar -C "$part" -c lfs | (umask 027 && as_user "$user" tar -C "$repo" -x --touch)
  (umask 027 && move_branch "$commit" "${dropped[@]}")
  site_hook --trial "$id" "$commit" "$force"
  [[ $home/current -ef $home/releases/$id ]] || die "the hook of $domain ended without making a release live"
  [[ ! -s $home/notes ]] ||
    { as_owner head -c 20000 "$home/notes" 2>/dev/null || true; } | while IFS= read -r note; do say warning "$note"; done >&3
  diff -rq "$home/releases/$(<"$txn/before/site-$domain/release")/maps" "$home/current/maps" >/dev/null 2>&1 || : >"$run/reload"
}

# For a rollback: DOMAIN goes to RELEASE, with the hook of that time if one was staged.
job_return_to() {
  local domain=$1 release=$2 part=$txn/next/site-$1
  site_spec "$part"
  [[ ! -f $part/release ]] || put_live "$part"
  go_to_release "$release"
}

# Stages DOMAIN's return to RELEASE, which may be all that changes of it.
job_recall_release() {
  local domain=$1 release=$2 part=$txn/next/site-$1
  [[ -d $SITES/$domain/releases/$release/public ]] || die "release $release of $domain has been pruned: choose a later one"
  [[ -d $part ]] || install -D -m 600 "$STATE/live/site-$1/spec" "$part/spec"
}

site_undo() {
  local part=$1 release hook
  site_spec "$part"
  release=$(<"$part/release") hook=$repo/hooks/post-receive
  if [[ -d $home/releases ]]; then
    go_to_release "$release"
    as_owner rm -rf "$home"/{releases,builds}/"$id"
  fi
  if id -u "$user" >/dev/null 2>&1 && hash git 2>/dev/null; then
    [[ ! -s $part/moved ]] || move_branch_back "$part"
    if [[ -s $part/set-aside && -e $(<"$part/set-aside") ]]; then
      as_user "$user" mv -fT "$(<"$part/set-aside")" "$hook"
    elif [[ ! -d $part/live ]] && is_our_hook "$hook" "$domain"; then
      as_user "$user" rm "$hook"
    fi
  fi
  put_live "$part"
  [[ $(live_release) == "$release" ]]
}

site_by_hand() {
  site_spec "$1"
  echo "sudo -u $user ln -sfn releases/$(<"$1/release") $home/current && systemctl reload nginx"
}

# What waits for a release to be final: telling other programs, and pruning.
site_confirmed() {
  site_spec "$1"
  [[ ! -f $STATE/live/site-$domain/post-receive || $home/current -ef $home/releases/$(<"$1/release") ]] ||
    site_hook --confirmed "$(<"$1/release")" || say warning "the after-publish step of $domain failed" >&3
}
