# shellcheck shell=bash
# The folder in which the lab keeps what it builds, each thing under the digest of what went into it.

cache=${LAB_CACHE:-/var/cache/honeyctl-lab}

digest() { sha256sum | cut -c 1-12; }

lock_cache() {
  mkdir -p "$cache"
  # An image holds setuid programs and the hosts' key.
  chmod 700 "$cache"
  exec 9>"$cache/lock"
  flock --timeout 1800 9 || die "another build holds $cache/lock"
}

# make_once FOLDER FUNCTION
make_once() {
  [[ ! -d $1 ]] || return 0
  rm -rf --one-file-system "$1.new"
  "$2" "$1.new" >&2
  mv "$1.new" "$1"
}

# remove_unused KIND...
remove_unused() {
  local kind
  for kind; do find "$cache" -maxdepth 1 -name "$kind-*" -mtime +7 -exec rm -rf --one-file-system {} +; done
}
