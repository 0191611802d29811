# shellcheck shell=bash
# The steps that fill a build with its pages and its source. A file whose content is that of the live build's is a hard
# link to it, so they run only once the site's own code has ended.
#
# To make or remove a link changes a file's ctime, by which probe.sh finds what was edited by hand. So links change
# only before a build's `stamp`. Where another build's came later, as after a rollback, its `sums` decide.
#
# Reads: the variables declared below; the checkout; the live build.
# Owns: in the site's folder, `dated` and `trash/`; all of the new build but its rules.

declare home checkout build id was made
declare -a NOT_PAGES

# Whether the live build's folder NAME is sure to be as that build left it. As edited_page in probe.sh.
is_untouched() {
  local found
  [[ -n $basis ]] &&
    found=$(find "$basis/$1" \( -cnewer "$basis/stamp" -o -type f -links +1 -newer "$basis/began" \) -print -quit 2>/dev/null) &&
    [[ -z $found ]]
}

# Each file of the working folder, behind a word that no write leaves the same. A second write within the tick of the
# first would, so a recent file gets a word that does not come again. What rsync's FLAGS leave out at the top is skipped.
identify() {
  local flag skipped=()
  for flag; do [[ $flag != --exclude=/* ]] || skipped+=(-o -path ".${flag#*=}"); done
  find . \( -name .git "${skipped[@]}" \) -prune -o -type f \( -newerct "@$((EPOCHSECONDS - 2))" -printf "$id" -o -printf '%i:%C@' \) \
    -printf ' %P\0' | sorted -z
}

# Copies FOLDER to the build's NAME, with rsync's FLAGS. Unless UNTOUCHED is empty, a file that nothing has written to
# since the live build took it is not read again.
take() {
  local folder=$1 name=$2 untouched=$3
  local copy=(confined "$folder" "$home/builds" -- rsync -rlp '--chmod=u+rwX,go=rX,ug-s' "${@:4}")
  (cd "$folder" && identify "${@:4}") >"$build/$name.origins"
  if [[ -n $untouched ]]; then
    "${copy[@]}" --link-dest="$basis/$name" --size-only ./ "$build/$name/"
    comm -z -13 "$basis/$name.origins" "$build/$name.origins" | sed -z 's,^[^ ]* ,./,' |
      "${copy[@]}" --checksum --existing --from0 --files-from=- ./ "$build/$name/"
  else
    "${copy[@]}" ${basis:+"--link-dest=$basis/$name"} --checksum ./ "$build/$name/"
  fi
}

# nginx tells the versions of a file apart by size and second, so a new one is dated after all that it has served.
date_pages() {
  local last=0 next
  [[ ! -s $home/dated ]] || last=$(<"$home/dated")
  next=$((EPOCHSECONDS > last ? EPOCHSECONDS : last + 1))
  find "$build/public" -type f -links 1 ! -newermt "@$last.999999999" -exec touch --date "@$next" -- {} +
  echo "$((EPOCHSECONDS > next ? EPOCHSECONDS : next))" >"$home/dated"
}

# The digest of each page. If the live ones are UNTOUCHED, those that are shared are not read again.
sum_pages() {
  local new=()
  cd "$build/public" || return
  if [[ -n $1 ]]; then
    new=(-links 1)
    awk -v RS='\0' -v ORS='\0' 'FILENAME == "-" { shared[$0]; next } substr($0, 67) in shared' - "$basis/sums" \
      < <(find . -type f -links +1 -print0)
  fi
  find . -type f "${new[@]}" -exec sha256sum -z -- {} +
}

take_pages() {
  if [[ -n $made ]]; then
    take "$made" public "$1" "${NOT_PAGES[@]}"
  else
    mv -T "$build/public" "$build/made"
    chmod -R u+rwX "$build/made"
    take "$build/made" public ''
    rm -rf "$build/made"
  fi
  open_to_nginx
  date_pages
  (sum_pages "$1") | sorted -z >"$build/sums"
}

fill_build() {
  local basis public='' source='' job jobs=() status=0
  local -A live
  read_meta "$was" live
  basis=$home/builds/${live[build]}
  # A build without sums could not tell a new link from an edit.
  [[ -f $basis/sums ]] || basis=''
  : >"$build/began"
  is_untouched source &
  ! is_untouched public || public=yes
  ! wait "$!" || source=yes
  take_pages "$public" &
  jobs+=("$!")
  take "$checkout" source "$source" --times --exclude=.git --exclude=/{.jekyll-cache,.sass-cache,node_modules} &
  jobs+=("$!")
  rm -rf "$home/trash" &
  for job in "$!" "${jobs[@]}"; do wait "$job" || status=$?; done
  return "$status"
}
