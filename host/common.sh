# shellcheck shell=bash disable=SC2034
# Paths and small helpers that every host-side script shares, the post-receive hook included.

STATE=/var/lib/honeyctl
SITES=/srv/honeyctl
RUN=/run/honeyctl
PROFILE=/nix/var/nix/profiles/system
CHANNELS=/nix/var/nix/profiles/per-user/root/channels
shopt -s nullglob

# One fact for the workstation.
say() {
  local IFS=' '
  printf '@%s\n' "$*"
}

# A fact of any bytes, from stdin.
say_bytes() {
  printf '@%s ' "$*"
  base64 -w0
  echo
}

# Each line of FILE as a fact, behind the words that follow.
say_lines() {
  local line
  [[ -f $1 ]] || return 0
  while IFS= read -r line; do say "${@:2}" "$line"; done <"$1"
}

die() {
  printf '%s\n' "$*" >&2
  exit 1
}

# Deploys and pushes are numbered in one sequence. Sets next_id.
find_next_id() {
  local path
  next_id=1
  for path in "$STATE"/history/* "$SITES"/*/logs/*; do
    if [[ ${path##*/} =~ ^[1-9][0-9]{0,8}$ ]] && ((${path##*/} >= next_id)); then next_id=$((${path##*/} + 1)); fi
  done
}

# Opened for reading too, so that this never blocks when the guard is gone.
tell_guard() {
  if [[ -p $RUN/$1/inbox ]]; then printf '%s\n' "$2" 1<>"$RUN/$1/inbox"; fi
}

# A sleep that costs no process.
pause() {
  [[ -n ${never-} ]] || exec {never}<> <(:)
  read -r -t "$1" -u "$never" || true
}

# Points the link NAME at TARGET in one step.
point() {
  ln -sfnT -- "$2" "$1.new"
  mv -fT -- "$1.new" "$1"
}

# Runs a command as USER with that user's own small environment.
as_user() {
  local name uid gid home
  IFS=: read -r name _ uid gid _ home _ < <(getent passwd "$1") || die "there is no user $1 on this host"
  setpriv --reuid "$uid" --regid "$gid" --init-groups env -i HOME="$home" USER="$name" LOGNAME="$name" \
    PATH="$PATH:/etc/profiles/per-user/$name/bin" XDG_RUNTIME_DIR="/run/user/$uid" "${@:2}"
}

# systemctl VERB for UNIT, which is NAME or USER:NAME.
unit_do() {
  if [[ $1 == *:* ]]; then
    as_user "${1%%:*}" systemctl --user "${@:2}" -- "${1#*:}"
  else
    systemctl "${@:2}" -- "$1"
  fi
}

# Hashes, modes and link targets of what find's arguments select; tree.rs reads it.
list_files() {
  { find "$@" -type l -printf 'L%p\0%l\0' -o -type f -printf 'M%m %u %g %p\0' -exec sha256sum -z -- {} + \
    -o ! -type d -printf 'L%p\0\0' 2>/dev/null || true; } | say_bytes files
}

# Copies stdin, leaving out the secrets that a program may have printed.
without_secrets() {
  local text file line
  text=$(tail -c 65536 | tr -d '\0')
  for file in "$STATE"/secrets/*; do
    while IFS= read -r line || [[ -n $line ]]; do
      ((${#line} < 4)) || text=${text//"$line"/"[secret ${file##*/}]"}
    done <"$file"
  done
  [[ -z $text ]] || printf '%s\n' "$text"
}

# Reloads nginx with the command given. Its status proves little: the new configuration answers only once
# every worker that takes connections is a new one.
reload_nginx_with() {
  local master before worker state deadline=$((SECONDS + 60))
  master=$(systemctl show --property MainPID --value nginx.service)
  ((master > 0)) || die "nginx is not running: see systemctl status nginx"
  before=" $(pgrep -d ' ' -P "$master" || true) "
  "$@" || die "nginx refused its configuration: see journalctl -u nginx"
  while ((SECONDS < deadline)); do
    state=none
    for worker in $(pgrep -P "$master" -f 'worker process *$'); do
      if [[ $before == *" $worker "* ]]; then state=old; elif [[ $state == none ]]; then state=new; fi
    done
    [[ $state != new ]] || return 0
    pause 0.01
  done
  die "nginx passed its test but kept the old configuration: see journalctl -u nginx"
}

# Starts the guard of deploy ID, unless it runs. With no run folder to go on from, it undoes the deploy.
start_guard() {
  systemctl is-active --quiet "honeyctl-guard-$1.service" ||
    systemd-run --quiet --collect --no-block --unit "honeyctl-guard-$1" --description "honeyctl guard of deploy $1" \
      -p Restart=on-abnormal -p OOMPolicy=continue -p OOMScoreAdjust=-900 -p IgnoreSIGPIPE=no \
      -E PATH="$PATH" -E NIX_PATH="${NIX_PATH-}" -E HOME=/root -E USER=root \
      -- "$BASH" "$STATE/history/$1/lib/guard.sh" "$1"
}

# Sees to a deploy that is open with no guard: after a power cut, say.
recover() {
  local open
  if open=$(readlink "$STATE/open"); then start_guard "${open##*/}" 2>/dev/null || true; fi
}
