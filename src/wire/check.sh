# shellcheck shell=bash disable=SC2154
# The smoke tests that run on the host. Each prints what it saw and fails if that is wrong.

# Runs curl for up to LIMIT seconds on CONFIG in a scratch folder, and sends back the files that it wrote.
fetch() {
  local file scratch
  scratch=$(mktemp -d -p /run)
  cd "$scratch" || return
  { printf %s "$2" | timeout "$1" curl -q --config - 2>/dev/null || true; } | say_bytes report
  for file in *; do head -c 8M "$file" | say_bytes file "$file"; done
  rm -rf "$scratch"
}

check_command() {
  as_user "$1" timeout --kill-after 2 "$2" bash -c "cd 2>/dev/null; $3" 2>&1 | without_secrets | sed 's/^/|/'
}

check_unit() {
  unit_do "$1" is-active
}

check_port() {
  # shellcheck disable=SC2016
  timeout "$1" bash -c ': <"/dev/tcp/localhost/$0"' "$2" 2>/dev/null || die "no connection"
}

check_audio() {
  timeout --kill-after 2 "$1" bash -c "$2" audio "${@:3}"
}
