# shellcheck shell=bash
# Bringing a new system into the host's store: by building it here, or from a builder.
#
# Reads: the deploy's `next/system`, and /etc/nixos/hardware-configuration.nix.
# Owns: $STATE/stage, `next/system/path`, and with --upgrade root's channels and the deploy's `channels`.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"
# shellcheck source=src/parts/system/build.sh
. "$lib/build.sh"

anyone_may_enter() {
  setpriv --reuid 65534 --regid 65534 --clear-groups test -x "$1/."
}

# Lays the staged system out at a fixed path, since a path that Nix turns into a string changes the result.
stage_system() {
  rm -rf "$STATE/stage"
  mkdir "$STATE/stage"
  ! anyone_may_enter /etc/nixos || chmod 755 "$STATE/stage"
  cp -a "$txn/next/system/nixos" "$STATE/stage/nixos"
  [[ ! -f /etc/nixos/hardware-configuration.nix ]] || cp -L /etc/nixos/hardware-configuration.nix "$STATE/stage/nixos/"
}

# Such a string, as from `toString ./key`, is read while the system runs: between deploys it leads to /etc/nixos.
clear_stage() {
  [[ ! $STATE/stage/nixos -ef /etc/nixos || -L $STATE/stage/result || ! -d /etc/nixos/honeyctl ]] || return 0
  rm -rf "$STATE/stage"
  [[ -d /etc/nixos/honeyctl ]] || return 0
  install -d -m 755 "$STATE/stage"
  ln -s /etc/nixos "$STATE/stage/nixos"
}

# FLAKE is the flake's folder within the staged one, or empty. The rest go to Nix.
job_build() {
  local flake=$1 attribute=$2 upgrade=$3 flags=("${@:4}")
  flake=${flake:+$STATE/stage/nixos/$flake}
  # A login has proxies and Nix's settings from here, and a unit does not.
  # shellcheck source=/dev/null
  [[ ! -r /etc/set-environment ]] || { set +u && . /etc/set-environment && set -u; }
  stage_system
  umask 022
  if [[ -n $upgrade ]]; then
    [[ -n $flake ]] || save_channels
    upgrade_inputs "$flake"
  fi
  # If memory runs out, the build should die, and not the database beside it.
  echo 500 >/proc/self/oom_score_adj || true
  build_system "$STATE/stage" "$flake" "$attribute" '' "${flags[@]}"
  if [[ -f $flake/flake.lock && -n $flake ]]; then
    cp "$flake/flake.lock" "$txn/next/system/nixos/$1/"
    say_bytes lock <"$flake/flake.lock" >&3
  fi
  built "$(readlink -f "$STATE/stage/result")"
}

# What the host is built from need not be what `adopt` found in /etc/nixos. ATTRIBUTE is empty with no flake.
job_compare() {
  local attribute=$1 flags=("${@:2}") system running
  [[ -z $attribute ]] || flags+=(--no-write-lock-file --flake "$(dirname "$(readlink -f /etc/nixos/flake.nix)")#$attribute")
  # shellcheck source=/dev/null
  [[ ! -r /etc/set-environment ]] || { set +u && . /etc/set-environment && set -u; }
  echo "building the host's own configuration, to compare it with the running system"
  mkdir "$txn/next/adopted"
  cd "$txn/next/adopted" || return
  (umask 022 && nixos-rebuild build "${flags[@]}" 2>&1) | hide_secret_module
  running=$(readlink -f /run/current-system)
  for system in result result/specialisation/*; do [[ ! $system -ef $running ]] || return 0; done
  system=$(readlink -f result)
  echo "it builds $system, but $running runs. From that to this:"
  nix_flakes store diff-closures "$running" "$system" | head -n 10 || true
  { diff -rq "$running/etc/" "$system/etc/" 2>/dev/null || true; } |
    sed -E "s|^Only in $running(.*): |goes: \1/|; s|^Only in $system(.*): |comes: \1/|; s|^Files $running([^ ]*) and .*|changes: \1|; s|//|/|" |
    sort -r | sed -n 1,14p
  exit 1
}

built() {
  ln -sT "$1" "$txn/next/system/path"
  say built "$1" >&3
}

# For a system built elsewhere: says which paths of its CLOSURE the host's own caches cannot supply, and makes an
# inbox for USER to upload them to.
job_substitute() {
  local user=$1 closure=("${@:2}") lacking path
  printf '%s\n' "${closure[@]}" >"$txn/next/closure"
  mapfile -t lacking < <(xargs -a "$txn/next/closure" nix-store --check-validity --print-invalid)
  ((${#lacking[@]} == 0)) || printf '%s\n' "${lacking[@]}" | xargs nix-store --realise --ignore-unknown >/dev/null || true
  xargs -a "$txn/next/closure" nix-store --check-validity --print-invalid | while read -r path; do say lacks "$path"; done >&3
  install -d -m 700 -o "$user" "$STATE/inbox"
}

# Copies PATHS from the uploaded binary cache, if its digest is right. Root vouches for them, so
# the login user need not be one that Nix trusts.
job_import() {
  local system=$1 digest=$2 flake=$3 lock=$4 paths=("${@:5}") cache=$txn/next/cache
  [[ -z $lock ]] || (umask 022 && printf %s "$lock" >"$txn/next/system/nixos/$flake/flake.lock")
  if [[ -n $digest ]]; then
    cp -P "$STATE/inbox/cache.tar" "$cache.tar"
    rm -rf "$STATE/inbox"
    [[ -f $cache.tar && ! -L $cache.tar && $(sha256sum <"$cache.tar") == "$digest "* ]] ||
      die "the uploaded store paths are not the ones that were sent"
    mkdir "$cache"
    tar -C "$cache" --no-same-owner -xf "$cache.tar"
    rm "$cache.tar"
    (umask 022 && nix_flakes copy --no-recursive --no-check-sigs --from "file://$cache" "${paths[@]}")
    rm -rf "$cache"
  fi
  mkdir -p "$STATE/stage"
  nix-store --add-root "$STATE/stage/result" --realise "$system" >/dev/null
  built "$system"
}

job_preview() {
  nix_flakes store diff-closures /run/current-system "$(readlink "$txn/next/system/path")" | say_bytes packages >&3
  { "$txn/next/system/path/bin/switch-to-configuration" dry-activate 2>&1 || true; } | say_bytes dry-run >&3
}

save_channels() {
  [[ ! -L $CHANNELS ]] || readlink "$CHANNELS" >"$txn/channels"
}

restore_channels() {
  local link
  [[ -s $txn/channels ]] || return 0
  link=$(<"$txn/channels")
  nix-env --profile "$CHANNELS" --switch-generation "${link//[^0-9]/}"
}
