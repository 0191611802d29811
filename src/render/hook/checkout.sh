#!/usr/bin/env bash
# Usage: checkout.sh REPO COMMIT SITE. Makes the working folder a checkout of COMMIT, with the site in its folder SITE.
#
# Reads: the bare repository REPO. Owns: the working folder.
set -euo pipefail
repo=$1 commit=$2 site=$3
work=(git -c advice.detachedHead=false -c protocol.file.allow=always)

# A repository of its own that borrows the bare one's objects: submodules and `git log` work as usual.
if [[ ! -d .git ]]; then
  "${work[@]}" init --quiet
  "${work[@]}" remote add origin "$repo"
fi
echo "$repo/objects" >.git/objects/info/alternates
rm -f .git/{index,HEAD}.lock
"${work[@]}" checkout --quiet --force --detach "$commit"
"${work[@]}" clean -ffdxq --exclude={.jekyll-cache,.sass-cache,node_modules}
if [[ -f .gitmodules ]]; then
  "${work[@]}" submodule --quiet sync --recursive
  GIT_TERMINAL_PROMPT=0 timeout 600 "${work[@]}" submodule --quiet update --init --recursive --force
fi
rm -f "$site/_redirects.map"
