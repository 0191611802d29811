# shellcheck shell=bash
# Root's end of a connection. It reads `SIZE N\nTEXT` requests, runs each beside the loop, and answers between
# `@start N` and `@end STATUS`.
# `ping [ID]` is answered on stderr even while a request runs, and renews ID's lease.
#
# Reads: requests on stdin. It runs after common.sh and transaction.sh. Owns: no file.

cd / || exit
umask 077
export HOME=/root

# The workstation pings every few seconds, so a minute of silence is a connection that will not come back.
set -m
while read -r -t 60 size id; do
  if [[ $size == ping ]]; then
    [[ -z $id ]] || tell "$RUN/$id/inbox" ping
    echo @pong >&2
    continue
  fi
  # With a time limit, bash makes system calls for each byte that it reads.
  if ((size < 4096)); then read -r -t 600 -N "$size" text; else text=$(timeout 600 head -c "$size"); fi
  ((${#text} == size)) || break
  # A request that the workstation has given up on makes way.
  kill %% 2>/dev/null && wait
  (
    printf '\n@start %s\n' "$id"
    (
      set -euo pipefail
      eval "$text"
    )
    printf '\n@end %s\n' "$?"
  ) </dev/null 2>&1 &
done
kill %% 2>/dev/null
