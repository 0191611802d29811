#!/usr/bin/env bash
# The voice of the stream: speaks each line that another program leaves in the queue folder.
set -euo pipefail
shopt -s nullglob

queue=$STATE_DIRECTORY/queue
# A system unit is not told where its user's audio server is.
export XDG_RUNTIME_DIR=/run/user/$UID

# The key goes through a pipe, since every user can read a command line.
chat() {
  [[ -n ${STREAM_CHAT-} ]] || return 0
  printf 'Authorization: Bearer %s\n' "$STREAM_KEY" |
    curl --silent --show-error --fail --max-time 10 --header @- --data-binary "@$1" "$STREAM_CHAT"
}

mkdir -p "$queue"
while sleep 1; do
  for line in "$queue"/*; do
    # With no audio server yet, the line waits for the next round.
    espeak-ng --stdout -f "$line" | paplay || break
    echo "said: $(<"$line")"
    chat "$line" || echo "the chat did not take that line" >&2
    rm "$line"
  done
done
