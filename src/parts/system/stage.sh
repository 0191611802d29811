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
  mkdir -p "$STATE/stage" "$txn/next/system"
  [[ -d $txn/next/system/nixos ]] || return 0
  # A flake may hold a whole fleet.
  [[ -n $1 ]] || ! anyone_may_enter /etc/nixos || chmod 755 "$STATE/stage"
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

# A login has proxies and Nix's settings from here, and a unit does not.
take_environment() {
  # shellcheck source=/dev/null
  [[ ! -r /etc/set-environment ]] || { set +u && . /etc/set-environment && set -u; }
}

# build_staged says what the arguments mean.
job_build() {
  local flake=$1 reference=$2 attribute=$3 upgrade=$4 marks=$5 flags=("${@:6}")
  take_environment
  stage_system "$reference"
  umask 022
  [[ -z $upgrade || -n $flake ]] || save_channels
  # If memory runs out, the build should die, and not the database beside it.
  echo 500 >/proc/self/oom_score_adj || true
  # For the undo, should this job be cut short.
  [[ $reference != *:*@stage@/* ]] || echo "${reference/@stage@/$STATE/stage/nixos}" >"$txn/next/building"
  build_staged "$STATE/stage" "$flake" "$reference" "$attribute" '' "$upgrade" "$marks" "${flags[@]}" >&3
  rm -f "$txn/next/building"
  if [[ -n $flake && -f $STATE/stage/nixos/$flake/flake.lock ]]; then
    cp "$STATE/stage/nixos/$flake/flake.lock" "$txn/next/system/nixos/$flake/"
    say_bytes lock <"$STATE/stage/nixos/$flake/flake.lock" >&3
  fi
  built "$(readlink -f "$STATE/stage/result")"
}

job_fits() {
  local hostname=$1 module=$2 etc=$txn/next/system/path/etc
  if [[ -n $hostname && -s $etc/hostname && $(<"$etc/hostname") != "$HOSTNAME" ]] && ! cmp -s "$etc/hostname" /run/current-system/etc/hostname; then
    die "this host is called $HOSTNAME, and the system has networking.hostName = \"$(<"$etc/hostname")\""$'\n'"help: see that the host and the system are the ones that you mean; to rename the host, give --replace hostname"
  elif [[ -n $module && ! ( -f $etc/honeyctl-module && $(<"$etc/honeyctl-module") == "$module" ) ]]; then
    die "the flake holds this host's generated module, and its system does not import it"$'\n'"help: add that file to the system's modules, or delete it"
  fi
}

job_specialise() {
  local name=$1
  [[ -e $txn/next/system/path/specialisation/$name ]] ||
    die "the new system has no specialisation $name"$'\n'"help: name another with \`honeyctl rebuild --specialisation NAME\`, or none with --specialisation ''"
  echo "$name" >"$txn/next/system/specialisation"
}

# What the host is built from need not be what `adopt` found in /etc/nixos. ATTRIBUTE is empty with no flake.
job_compare() {
  local attribute=$1 flags=("${@:2}") system running
  [[ -z $attribute ]] || flags+=(--no-write-lock-file --flake "$(dirname "$(readlink -f /etc/nixos/flake.nix)")#$attribute")
  take_environment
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
  mkdir -p "$txn/next/system"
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

# Garbage collection may take the old generation, so its store path is held too.
save_channels() {
  [[ -L $CHANNELS ]] || return 0
  nix-store --add-root "$txn/channels-root" --realise "$(readlink -f "$CHANNELS")" >/dev/null
  readlink "$CHANNELS" >"$txn/channels"
}

# Takes PROFILE back to the generation of the link named LINK, or if that is gone to a new one of PATH.
return_profile() {
  if [[ -e ${1%/*}/$2 ]]; then
    nix-env --profile "$1" --switch-generation "${2//[^0-9]/}"
  else
    (umask 022 && nix-env --profile "$1" --set "$(readlink "$3")")
  fi
}

restore_channels() {
  [[ ! -s $txn/channels ]] || return_profile "$CHANNELS" "$(<"$txn/channels")" "$txn/channels-root"
}
