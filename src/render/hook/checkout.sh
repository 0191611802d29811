#!/usr/bin/env bash
# Usage: checkout.sh REPO COMMIT SITE. Makes the working folder a checkout of COMMIT, with the site in its folder SITE.
#
# Reads: the bare repository REPO. Owns: the working folder.
set -euo pipefail
repo=$1 commit=$2 site=$3
work=(git -c advice.detachedHead=false -c protocol.file.allow=always)

# Git LFS is not needed on the host: the bytes are in the bare repository, where it would keep them too.
export GIT_LFS_SKIP_SMUDGE=1

# Puts the real bytes in place of each LFS pointer in FOLDER.
resolve_pointers() {
  local file object pointer=$'^version https://git-lfs[^\n]*\n(.*\n)?oid sha256:(..)(..)([0-9a-f]{60})\r?\nsize ([0-9]+)'
  while IFS= read -r -d '' file; do
    file=$1/$file
    [[ -f $file && ! -L $file && $(head -c 1024 "$file" | tr -d '\0') =~ $pointer ]] || continue
    printf -v object %s "${BASH_REMATCH[@]:2:3}"
    object=$repo/lfs/objects/${object:0:2}/${object:2:2}/$object
    if [[ ! -f $object || $(stat -c %s "$object") != "${BASH_REMATCH[5]}" ]]; then
      echo "${file#"$PWD"/} is in Git LFS, and the host lacks its bytes. A plain push does not bring them, nor are a" \
        "submodule's sent: run git lfs fetch in the site's repository, then honeyctl publish --force" >&2
      exit 1
    fi
    cp --reflink=auto --preserve=timestamps "$object" "$file"
  done < <(git -C "$1" ls-files -z -- ':(attr:filter=lfs)')
}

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
  while IFS= read -r folder; do
    [[ $folder != "$site"/* ]] || resolve_pointers "$folder"
  done < <(git submodule --quiet foreach --recursive pwd)
fi
resolve_pointers "$site"
rm -f "$site/_redirects.map"
