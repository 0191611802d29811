# shellcheck shell=bash
# The smoke tests that run on the host.
#
# Reads: whatever a check does. Owns: a scratch folder in /run, while curl runs.

# Runs curl for up to so many seconds on CONFIG in a scratch folder, and sends back the files that it wrote.
ask_fetch() {
  local seconds=$1 config=$2 file scratch
  scratch=$(mktemp -d -p /run)
  cd "$scratch" || return
  { printf %s "$config" | timeout "$seconds" curl -q --config - 2>/dev/null || true; } | say_bytes report
  for file in *; do head -c 8M "$file" | say_bytes file "$file"; done
  rm -rf "$scratch"
}

# Runs a program as USER, or with no user as root. It prints what it saw, and fails if that is wrong.
ask_check() {
  local user=$1 seconds=$2 words=("${@:3}")
  ${user:+as_user "$user"} timeout --kill-after 2 "$seconds" "${words[@]}" 2>&1 | without_secrets | sed 's/^/|/'
}
