# shellcheck shell=bash
# The steps that turn a build into a release, test it and make it the current one.
#
# Reads: the variables declared below; nginx's unit.
# Owns: in the site's folder, `releases/`, `builds/` and `current`.

declare files home build release id commit tree recipe until baseurl was who trial
KEEP_RELEASES=5
KEEP_PUSH_LOGS=50

# A site with a baseurl is served beneath it as well as at the top, so its links and its old addresses both work.
serve_baseurl() {
  local place=$build/public/$baseurl
  [[ -n $baseurl && ! -e $place && ! -L $place && $(readlink -m "$place") == "$(readlink -m "$build/public")/$baseurl" ]] || return 0
  mkdir -p "${place%/*}"
  ln -srT "$build/public" "$place"
}

open_to_nginx() {
  local link top
  top=$(readlink -m "$build/public")
  rm -f "$build/public"/{_redirects.map,_redirects,_headers}
  serve_baseurl
  # nginx would follow a link out of the site, to its own private keys for one.
  while IFS= read -r -d '' link; do
    [[ $(readlink -m "$link")/ == "$top"/* ]] || die "${link#"$build/public/"} is a link that leads out of the site"
  done < <(find "$build/public" -type l -print0)
  [[ -n $(find "$build/public" -type f -print -quit) ]] || die "the build made no files"
}

set_permissions() {
  [[ ! -e $build/stamp ]] || return 0
  fill_build
  : >"$build/stamp"
}

map_changed() {
  ! diff -rq "$home/releases/$was/maps" "$release/maps" >/dev/null 2>&1
}

# Tests the new map with the host's own nginx before it is installed: nginx would not start on a bad one.
test_nginx() {
  local nginx unit=/etc/systemd/system/nginx.service scratch=$release/test http server said
  local program=$'\nExecStart="?([^ "\n]+)'
  map_changed || return 0
  step "nginx -t"
  [[ -f $unit && $(<"$unit") =~ $program ]] || die "this host has no nginx.service: run honeyctl deploy"
  nginx=${BASH_REMATCH[1]}
  http=$(<"$files/nginx-test.conf")
  mkdir "$scratch"
  printf '%s\n' "${http//@release@/"$release"}" >"$scratch/nginx.conf"
  if ! said=$("$nginx" -t -q -e stderr -p "$scratch" -c "$scratch/nginx.conf" 2>&1); then
    for server in "$release"/maps/*; do said=${said//"$server"/_redirects.map}; done
    die "$(grep -v 'test failed$' <<<"$said")"$'\n'"nginx -t refused the redirect map"
  fi
  rm -rf "$scratch"
}

has_front_page() {
  grep -qs '[^[:space:]]' "$1/public/index.html"
}

swap() {
  local map
  if [[ -f $release/public/index.html ]] && ! has_front_page "$release" && has_front_page "$home/current"; then
    die "the new front page, index.html, is empty: see to its layout, or put a comment in it if that is meant"
  fi
  map=$(sha256sum <"$release/redirects.map")
  printf '%s\n' "release $id" "commit $commit" "tree $tree" "recipe $recipe${until:+ until $until}" "build ${build##*/}" "map ${map%% *}" >"$release/meta"
  [[ -n $trial ]] || echo "$id $who $commit $was" >"$home/unsettled"
  sync -f "$release"
  point "$home/current" "releases/$id"
  step "release $id is live"
}

# Keeps the newest releases, the live one and release OLD, and the builds that they use. The other builds have links
# to live files, so they wait in the trash for the next build: see share.sh.
prune() {
  local n numbers used=' ' seen=0 gone=() unused=()
  local -A kept
  find_numbers "$home/releases"
  for n in "${numbers[@]}"; do
    if ((++seen > KEEP_RELEASES)) && [[ $n != 0 && $n != "$id" && $n != "$1" ]]; then
      gone+=("$home/releases/$n")
    else
      read_meta "$n" kept
      used+="${kept[build]} "
    fi
  done
  for n in "$home"/builds/*; do [[ $used == *" ${n##*/} "* ]] || unused+=("$n"); done
  if ((${#unused[@]})); then
    mkdir -p "$home/trash"
    mv --backup=numbered -t "$home/trash" "${unused[@]}"
  fi
  find_numbers "$home/logs"
  for n in "${numbers[@]:KEEP_PUSH_LOGS}"; do gone+=("$home/logs/$n"); done
  ((${#gone[@]} == 0)) || rm -rf "${gone[@]}"
}
