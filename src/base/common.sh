# shellcheck shell=bash disable=SC2034
# Paths and small helpers that every host-side script shares, the post-receive hook included.
#
# Reads: $STATE/open, $STATE/secrets and the names in $STATE/history. Owns: the guard's unit, and $RUN/ID/lib.

STATE=/var/lib/honeyctl
SITES=/srv/honeyctl
RUN=/run/honeyctl
# Never within RUN, which is emptied: while a system is on trial, STATE and SITES are mounted here too.
HELD=/run/honeyctl-held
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

# Seconds on a clock that nobody sets. Sets now.
tick() {
  read -r now _ </proc/uptime
  now=${now%.*}
}

# Waits LIMIT seconds for a line on DESCRIPTOR, and prints it. It has a process of its own because of a fault in bash 5.2:
# a `read` whose time is up before it begins, as on a busy host, leaves signals blocked at random. A shell with SIGCHLD
# among them no longer sees its children end.
next_line() (
  read -r -t "$1" -u "$2" && echo "$REPLY"
)

# A sleep. A line on the descriptor `bell`, if the caller has opened one, cuts it short.
pause() {
  [[ -n ${bell-} ]] || exec {bell}<> <(:)
  next_line "$1" "$bell" >/dev/null || true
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

# The files in the synced folder TO that are ours, as the record in LIVE has them. Format 1 kept no manifest; it left
# nothing but our files there, though, and so those are ours that are no younger than the record. PATTERNS are excluded.
own_paths() {
  local pattern skipped=()
  if [[ -f $2/manifest ]]; then
    cat "$2/manifest"
  elif [[ -f $2/record && -d $1 ]]; then
    for pattern in "${@:3}"; do
      if [[ $pattern == /* ]]; then skipped+=(-path "$1$pattern"); else skipped+=(-name "$pattern"); fi
      skipped+=(-prune -o)
    done
    find "$1" -mindepth 1 "${skipped[@]}" \( -type f -o -type l \) ! -newermc "$2/record" -printf '%P\0'
  fi
}

# What a repository's hook holds where it cannot be a link to the hook of DOMAIN, as that lies on a noexec mount.
hook_starter() {
  printf '#!/bin/sh\nexec /run/current-system/sw/bin/bash %s "$@"\n' "$STATE/live/site-$1/post-receive"
}

# Whether the file HOOK runs the hook of DOMAIN.
is_our_hook() {
  [[ -x $1 ]] && [[ $1 -ef $STATE/live/site-$2/post-receive || $(<"$1") == "$(hook_starter "$2")" ]]
}

# Says what the booted system has that differs in SYSTEM, and that only a reboot brings up to date.
say_stale() {
  local part booted=/run/booted-system
  for part in kernel initrd kernel-modules; do
    [[ ! -e $booted/$part || $booted/$part -ef $1/$part ]] || say stale "$part"
  done
  [[ ! -e $booted/kernel-params || $(<"$booted/kernel-params") == "$(<"$1/kernel-params")" ]] || say stale kernel-params
}

# Selects what may have been edited in a folder of a build. A link from another build changes a file's ctime too. The
# time of a shared file shows an edit between its link and the build's stamp.
DOUBTED=(\( -cnewer ../stamp -o -type f -links +1 -newer ../began \))

# KIND PATH for all in a build's FOLDER, and the digest of each file that may have been edited. KIND is d, l, f or x as
# a build makes them, D for any other folder, and ? for the rest.
survey_build() (
  cd -P "$1" && find . -mindepth 1 -type d \( -perm 755 -printf 'd %p\0' -o -printf 'D %p\0' \) -o -type l -printf 'l %p\0' \
    -o -type f -uid "$(stat -c %u ../stamp)" \( -perm 644 -printf 'f %p\0' -o -perm 755 -printf 'x %p\0' \) \
    \( "${DOUBTED[@]}" -exec sha256sum -z -- {} + -o -true \) -o -printf '? %p\0'
)

# Copies stdin as it comes, with a mask for each secret: the live ones that this user can read, and FILES.
# mask.rs says which pieces of a secret count.
without_secrets() {
  local file readable=() names=()
  # Only root can list that folder.
  [[ -r $STATE/secrets || ! -r $STATE/secrets/.names ]] || mapfile -t names <"$STATE/secrets/.names"
  for file in "$STATE"/secrets/* "${names[@]/#/$STATE/secrets/}" "$@"; do [[ ! -r $file ]] || readable+=("$file"); done
  if ((${#readable[@]} == 0)); then
    cat
    return
  fi
  # shellcheck disable=SC2016
  LC_ALL=C awk '
    function learn(piece,    at) {
      if (length(piece) < 4 || piece ~ /^(true|false|null|none)$/ || piece in masks) return
      masks[piece] = "[secret " name "]"
      for (at = ++known; at > 1 && length(pieces[at - 1]) < length(piece); at--) pieces[at] = pieces[at - 1]
      pieces[at] = piece
    }
    function learn_value(value) {
      sub(/^[ \t]*["\047]*/, "", value)
      sub(/["\047]*[,;]*[ \t]*$/, "", value)
      learn(value)
    }
    BEGIN {
      for (n = 1; n < ARGC; n++) {
        name = ARGV[n]
        sub(/.*\//, "", name)
        while ((getline line <ARGV[n]) > 0) {
          gsub(/^[ \t\r]+|[ \t\r]+$/, "", line)
          learn(value = line)
          if (sub(/^[^=:]*[=:]/, "", value)) { learn_value(value); if (sub(/ #.*/, "", value)) learn_value(value) }
          for (part = split(line, parts, "://"); part > 1; part--) if (sub(/@.*/, "", parts[part]) && sub(/^[^:]*:/, "", parts[part])) learn(parts[part])
          for (part = split(line, parts, " "); part > 1; part--) if (parts[part - 1] == "password") learn(parts[part])
          quotes = split(line, parts, "\"")
          for (part = 2; part < quotes; part += 2) if (parts[part + 1] !~ /^[ \t]*:/) learn(parts[part])
        }
      }
      ARGC = 1
    }
    {
      for (n = 1; n <= known; n++) {
        for (done = ""; at = index($0, pieces[n]); $0 = substr($0, at + length(pieces[n]))) done = done substr($0, 1, at - 1) masks[pieces[n]]
        $0 = done $0
      }
      print
      fflush()
    }' "${readable[@]}"
}

# When process PID began, and how long it has worked, in the kernel's ticks. Sets began and worked.
find_start() {
  local fields
  read -r fields 2>/dev/null <"/proc/$1/stat" || return
  read -ra fields <<<"${fields##*) }"
  began=${fields[19]} worked=$((fields[11] + fields[12]))
}

# Whether process PID is a worker of nginx that takes connections.
is_working() {
  local title
  read -r -d '' title 2>/dev/null <"/proc/$1/cmdline" || true
  [[ ${title-} == *'worker process' ]]
}

# nginx takes a signal to reload without a word on what comes of it. A new configuration answers only once every
# worker that takes connections is younger than tick ASKED. The wait ends when the master has long been idle.
await_nginx() {
  local master worker began worked before='' new old now idle deadline
  master=$(systemctl show --property MainPID --value nginx.service)
  tick
  idle=$((now + 10)) deadline=$((now + 120))
  while ((now < idle && now < deadline)) && find_start "$master"; do
    [[ $worked == "$before" ]] || before=$worked idle=$((now + 10))
    new='' old=''
    for worker in $(pgrep -P "$master"); do
      if ! is_working "$worker" || ! find_start "$worker"; then continue; fi
      if ((began >= $1)); then new=yes; else old=$worker; fi
    done
    [[ -z $new || -n $old ]] || return 0
    for _ in {1..30}; do
      pause 0.003
      is_working "$old" || break
    done
    tick
  done
  return 1
}

# Reloads nginx with the command given; status 3 says that it did not run.
reload_nginx_with() (
  local began worked
  find_start "$BASHPID"
  systemctl is-active --quiet nginx.service &
  if ! "$@"; then
    wait "$!" || exit 3
    die "nginx refused its configuration: see journalctl -u nginx"
  fi
  await_nginx "$began" || {
    systemctl is-active --quiet nginx.service || die "nginx ended as it reloaded: see journalctl -u nginx"
    die "nginx passed its test but kept the old configuration: see journalctl -u nginx"
  }
)

guard_runs() {
  systemctl is-active --quiet "honeyctl-guard-$1.service"
}

# Starts the guard of deploy ID. With no lease to go on from, it undoes the deploy. Nothing that a new system can
# take away may matter to it: its scripts are in memory, its programs are the running system's by their store paths,
# and no target stops it but a shutdown.
start_guard() {
  local system copy=$RUN/$1/lib.$BASHPID settings=(DefaultDependencies=no IgnoreOnIsolate=yes Conflicts=shutdown.target Before=shutdown.target
    Restart=always RestartPreventExitStatus=0 RestartSec=200ms StartLimitIntervalSec=0 TimeoutStopSec=5
    NotifyAccess=all WatchdogSec=60 WatchdogSignal=SIGKILL OOMPolicy=continue OOMScoreAdjust=-900 IgnoreSIGPIPE=no)
  system=$(readlink -f /run/current-system)
  if [[ ! -d $RUN/$1/lib ]]; then
    mkdir -p "$RUN/$1"
    chmod 700 "$RUN"
    # At a boot, several may come here at once. The first copy that is whole stays.
    cp -rT "$STATE/history/$1/lib" "$copy"
    mv -T "$copy" "$RUN/$1/lib"
  fi
  systemd-run --quiet --collect --no-block --unit "honeyctl-guard-$1" --description "honeyctl guard of deploy $1" \
    "${settings[@]/#/--property=}" -E PATH="${PATH//\/run\/current-system/$system}:$PATH" -E NIX_PATH="${NIX_PATH-}" \
    -E HOME=/root -E USER=root -- "${BASH/#\/run\/current-system/$system}" "$RUN/$1/lib/guard.sh"
}

# Sees to a deploy that is open with no guard: after a power cut, say.
recover() {
  local open
  open=$(readlink "$HELD/state/open" || readlink "$STATE/open") || return 0
  guard_runs "${open##*/}" || start_guard "${open##*/}" 2>/dev/null || true
}
