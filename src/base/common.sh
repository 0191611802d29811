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

# The entries of each FOLDER whose names are numbers, highest first. Sets numbers.
find_numbers() {
  local folder name sorted=()
  for folder; do
    for name in "$folder"/*; do
      name=${name##*/}
      # An array keeps its indexes in order.
      [[ $name == *[!0-9]* || $name == 0?* || ${#name} -gt 9 ]] || sorted[999999999 - name]=$name
    done
  done
  numbers=("${sorted[@]}")
}

# Deploys and pushes are numbered in one sequence. Sets next_id.
find_next_id() {
  local numbers
  find_numbers "$STATE/history" "$SITES"/*/logs
  next_id=$((${numbers[0]-0} + 1))
}

# Writes a line to a named pipe. It is opened for reading too, so that this never blocks when nobody listens.
tell() {
  if [[ -p $1 ]]; then printf '%s\n' "$2" 1<>"$1"; fi
}

# A sleep that costs no process. A line on the descriptor `bell`, if the caller has opened one, cuts it short.
pause() {
  [[ -n ${bell-} ]] || exec {bell}<> <(:)
  read -r -t "$1" -u "$bell" || true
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

# When process PID began, in the kernel's ticks. Sets began.
find_start() {
  local fields
  read -r fields 2>/dev/null <"/proc/$1/stat" || return
  read -ra fields <<<"${fields##*) }"
  began=${fields[19]}
}

# Whether process PID is a worker of nginx that takes connections.
is_working() {
  local title
  read -r -d '' title 2>/dev/null <"/proc/$1/cmdline" || true
  [[ ${title-} == *'worker process' ]]
}

# Reloads nginx with the command given; status 3 says that it did not run. The command's own status proves
# little: the new configuration answers only once every worker that takes connections is a new one.
reload_nginx_with() (
  local master worker began asked renewed='' deadline=$((SECONDS + 60))
  find_start "$BASHPID"
  asked=$began
  systemctl is-active --quiet nginx.service &
  if ! "$@"; then
    wait "$!" || exit 3
    die "nginx refused its configuration: see journalctl -u nginx"
  fi
  master=$(systemctl show --property MainPID --value nginx.service)
  ((master > 0)) || die "nginx ended as it reloaded: see journalctl -u nginx"
  while ((SECONDS < deadline)); do
    [[ -z $renewed ]] || exit 0
    for worker in $(pgrep -P "$master"); do
      if ! is_working "$worker" || ! find_start "$worker"; then continue; fi
      if ((began >= asked)); then renewed=yes; fi
      while ((began < asked && SECONDS < deadline)) && is_working "$worker"; do pause 0.003; done
    done
    [[ -n $renewed ]] || pause 0.003
  done
  die "nginx passed its test but kept the old configuration: see journalctl -u nginx"
)

guard_runs() {
  systemctl is-active --quiet "honeyctl-guard-$1.service"
}

# Starts the guard of deploy ID. With no run folder to go on from, it undoes the deploy.
start_guard() {
  systemd-run --quiet --collect --no-block --unit "honeyctl-guard-$1" --description "honeyctl guard of deploy $1" \
    -p Restart=on-abnormal -p OOMPolicy=continue -p OOMScoreAdjust=-900 -p IgnoreSIGPIPE=no \
    -E PATH="$PATH" -E NIX_PATH="${NIX_PATH-}" -E HOME=/root -E USER=root \
    -- "$BASH" "$STATE/history/$1/lib/guard.sh" "$1"
}

# Sees to a deploy that is open with no guard: after a power cut, say.
recover() {
  local open
  if open=$(readlink "$STATE/open"); then guard_runs "${open##*/}" || start_guard "${open##*/}" 2>/dev/null || true; fi
}
