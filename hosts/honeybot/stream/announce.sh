#!/usr/bin/env bash
# Queues a line for each post in the site's source that has not been seen before.
# Usage: announce.sh SOURCE
set -euo pipefail
shopt -s nullglob
cd "$STATE_DIRECTORY"

# The first run only takes note, or the stream would read out the whole archive.
first=false
[[ -d seen ]] || first=true
mkdir -p seen queue

for post in "$1"/_posts/*; do
  name=${post##*/}
  [[ ! -e seen/$name ]] || continue
  if ! $first; then
    title=$(sed -nE '/^title:/ { s/^title: *"?([^"]*)"?$/\1/p; q }' "$post")
    # Renamed into the queue, so that the stream never reads half a line.
    echo "New on the blog: ${title:-$name}" >line
    mv line "queue/$name"
  fi
  : >"seen/$name"
done
