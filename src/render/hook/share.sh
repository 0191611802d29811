# shellcheck shell=bash
# The steps that fill a build with its pages and its source. A file whose content is that of the live build's is a hard
# link to it, so they run only once the site's own code has ended.
#
# To make or remove a link changes a file's ctime, by which the probe finds what was edited by hand. So links change
# only before a build's `stamp`. Where another build's came later, as after a rollback, its list of files decides.
#
# Reads: the variables declared below; the checkout; the live build.
# Owns: in the site's folder, `dated` and `trash/`; all of the new build but its rules.

declare files home checkout build id was made KEEP_RELEASES NO_PAGES

# What the working folder holds but for the NAMES at its top, as share.awk reads it. A file has a word that no write
# leaves the same. A second write within the tick of the first would, so a recent one gets a word that does not come again.
list_wanted() {
  local name skipped=()
  for name; do skipped+=(-o -path "./$name"); done
  find . -mindepth 1 \( -name .git "${skipped[@]}" \) -prune -o -type d,l -printf '%y - %p\0' -o -type f \
    \( -perm /111 -printf 'x ' -o -printf 'f ' \) \( -newerct "$recently" -printf "$id" -o -printf '%i:%C@' \) -printf ' %p\0'
}

# Each folder, and each other entry with its inode.
list_inodes() {
  cd "$1" && find . -mindepth 1 -type d -printf 'd %p\0' -o -printf '%i %p\0' | sorted -z
}

# Makes the build's folder NAME consist of links to the live build's. A pruned build has most of them already.
link_live() {
  local from=$basis/$1 to=$build/$1 work=$build/$1.work spares=("$home"/trash/*/"$1")
  if ((${#spares[@]} == 0)); then
    cp -al "$from" "$to"
    return
  fi
  mv -T "${spares[-1]}" "$to" && (list_inodes "$to") >"$work/spare" && (list_inodes "$from") >"$work/live" &&
    comm -z -23 "$work"/{spare,live} | cut -z -d ' ' -f 2- | (cd "$to" && xargs -0r rm -rf --) &&
    comm -z -13 "$work"/{spare,live} >"$work/lacking" &&
    sed -z -n 's/^d //p' "$work/lacking" | (cd "$to" && xargs -0r mkdir -p --) &&
    sed -z -n 's/^[0-9]* //p' "$work/lacking" | (cd "$from" && xargs -0r cp -Pl --parents -t "$to" --) &&
    find "$to" -type d ! -perm 755 -exec chmod u=rwx,go=rx,ug-s {} +
}

# Makes the build's folder NAME a copy of FOLDER, but for the names that follow.
take() {
  local folder=$1 name=$2 work=$build/$2.work listing
  mkdir "$work"
  (cd "$folder" && list_wanted "${@:3}") >"$work/wanted" &
  listing=$!
  if [[ -f $basis/$name.files && -d $basis/$name ]] && survey_build "$basis/$name" >"$work/there" 2>/dev/null &&
    link_live "$name" 2>/dev/null && chmod 755 "$build/$name"; then
    ln -s "$basis/$name.files" "$work/recorded"
  else
    rm -rf "${build:?}/$name"
    mkdir "$build/$name"
    : >"$work/there"
  fi
  wait "$listing"
  (cd "$folder" && WORK=$work awk -f "$files/share.awk") >"$build/$name.files"
  (cd "$build/$name" && xargs -0r -a "$work/gone" rm -rf --)
  [[ ! -s $work/new ]] || rsync -lpt --omit-dir-times '--chmod=u+rwX,go=rX,ug-s' --from0 --files-from="$work/new" "$folder/" "$build/$name/"
  [[ $name != public ]] || date_pages <"$work/new"
  rm -r "$work"
}

# nginx tells the versions of a file apart by size and second, so a new one is dated after all that it has served.
date_pages() {
  local last=0 next
  [[ ! -s $home/dated ]] || last=$(<"$home/dated")
  next=$((last >= EPOCHSECONDS && last < EPOCHSECONDS + 600 ? last + 1 : EPOCHSECONDS))
  (cd "$build/public" && xargs -0r touch --no-dereference --date "@$next" --)
  echo "$next" >"$home/dated"
}

# What Jekyll or a step has written into the build is all new, and to compare it would cost more than it saves.
take_pages() {
  if [[ -n $made ]]; then
    take "$made" public "${NO_PAGES[@]}"
  else
    chmod -R u+rwX,go=rX "$build/public"
    # All that comes from the Nix store has the same time.
    find "$build/public" -type f ! -newermt 1990-01-01 -print0 | date_pages
  fi
  open_to_nginx
}

# No build is pruned before there are enough of them. So the first, which is slow anyway, makes the links for the next ones.
make_spares() {
  local n
  for ((n = 0; n < KEEP_RELEASES; n++)); do mkdir -p "$home/trash/spare-$n" && echo "$home/trash/spare-$n"; done |
    xargs -d '\n' -n 1 -P 2 cp -al "$build/source" ${made:+"$build/public"}
  : >"$build/began"
}

fill_build() {
  local basis pages source spare status=0 recently=@$((EPOCHSECONDS - 2))
  local -A live
  read_meta "$was" live
  basis=$home/builds/${live[build]}
  : >"$build/began"
  take_pages &
  pages=$!
  take "$checkout" source .jekyll-cache .sass-cache node_modules &
  source=$!
  [[ -n $made ]] || rm -rf "$home"/trash/*/public
  wait "$source" || status=$?
  wait "$pages" || status=$?
  ((status == 0)) || return "$status"
  for spare in "$home"/trash/*; do [[ -f $basis/source.files && -d $spare/source ]] || rm -rf "$spare"; done
  [[ -f $basis/source.files ]] || make_spares
}
