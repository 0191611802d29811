# shellcheck shell=bash
# The steps that a site's post-receive hook is made of. They run as the site's user, in its folder:
#
#   work/         the checkout, at a fixed path so that the generator's cache stays warm
#   output/       where Jekyll writes, for the same reason
#   builds/N/     source/ and public/
#   releases/N/   links to a build, and a redirect map; a new map alone needs no new build
#   current       the link that nginx follows
#
# Reads: the variables that the hook sets, as declared below; the bare repository; the files beside this one.
# Owns: all of the site's folder but the repository.

declare domain scheme user repo subfolder build_command output nix_develop markdown after_publish after_publish_unit build_timeout
KEEP_RELEASES=5
KEEP_PUSH_LOGS=50
files=${BASH_SOURCE[0]%/*}
# shellcheck source=src/base/common.sh
. "$files/common.sh"
# shellcheck source=src/render/hook/receive.sh
. "$files/receive.sh"
# shellcheck source=src/redirects/split-map.sh
. "$files/split-map.sh"
home=$SITES/$domain
checkout=$home/work${subfolder:+/$subfolder}

step() {
  echo "$domain: $*"
}

# Reads the meta file of release N into the table NAME.
read_meta() {
  local -n table=$2
  local key value
  table=([tree]='' [recipe]='' [build]='')
  [[ -f $home/releases/$1/meta ]] || return 0
  # shellcheck disable=SC2034
  while read -r key value; do table["$key"]=$value; done <"$home/releases/$1/meta"
}

site_git() {
  git --git-dir "$repo" "$@"
}

# Runs the site's own code: in the checkout, with none of git's variables and no way to gain privileges.
sandboxed() {
  local shell=()
  [[ -z $nix_develop ]] ||
    shell=(nix --extra-experimental-features 'nix-command flakes' develop "path:$checkout" --command)
  (cd "$checkout" && setpriv --no-new-privs env -i HOME="$home/home" USER="$user" PATH="$PATH" LANG=C.UTF-8 \
    NIX_PATH="${NIX_PATH-}" TZDIR=/etc/zoneinfo JEKYLL_ENV=production HONEYCTL_DOMAIN="$domain" \
    HONEYCTL_COMMIT="$commit" HONEYCTL_OUTPUT="$build/public" "${build_env[@]}" \
    timeout --foreground --kill-after 10 "$build_timeout" "${shell[@]}" "$@" </dev/null 9<&-)
}

# False when only _redirects.map, or nothing, differs from what the live release was built from.
needs_build() {
  local -A live
  read_meta "$was" live
  tree=$(site_git ls-tree -z "$commit:$subfolder" | { grep -zv $'\t_redirects\\.map$' || true; } | sha256sum)
  tree=${tree%% *}
  read -r _ recipe <"$files/record"
  if [[ -n $force || $tree != "${live[tree]}" || $recipe != "${live[recipe]}" ]]; then return 0; fi
  build=$home/builds/${live[build]}
  return 1
}

check_out() {
  local work=(git -C "$home/work" -c advice.detachedHead=false -c protocol.file.allow=always)
  step "checking out ${commit:0:7}"
  rm -rf "$build"
  mkdir -p "$build/public" "$home"/{home,work}
  # A repository of its own that borrows the bare one's objects: submodules and `git log` work as usual.
  if [[ ! -d $home/work/.git ]]; then
    "${work[@]}" init --quiet
    "${work[@]}" remote add origin "$repo"
  fi
  echo "$repo/objects" >"$home/work/.git/objects/info/alternates"
  rm -f "$home"/work/.git/{index,HEAD}.lock
  "${work[@]}" checkout --quiet --force --detach "$commit"
  "${work[@]}" clean -ffdxq --exclude={.jekyll-cache,.sass-cache,node_modules}
  if [[ -f $home/work/.gitmodules ]]; then
    "${work[@]}" submodule --quiet sync --recursive
    GIT_TERMINAL_PROMPT=0 timeout 600 "${work[@]}" submodule --quiet update --init --recursive --force
  fi
  rm -f "$checkout/_redirects.map"
  drop_stale_cache
}

# Jekyll's cache knows a page by its text alone, so it must not outlive the gems and plugins that filled it.
drop_stale_cache() {
  local tools
  tools=$(site_git ls-tree "$commit:$subfolder" -- Gemfile{,.lock} flake.{nix,lock} _plugins && readlink -m /run/current-system/sw/bin/jekyll)
  [[ -n $force || ! -f $home/tools || $(<"$home/tools") != "$tools" ]] || return 0
  rm -rf "$checkout/.jekyll-cache"
  printf '%s\n' "$tools" >"$home/tools"
}

run_steps() {
  local command
  for command in "${@:2}"; do
    step "$1: $command"
    sandboxed bash -ec "$command" || die "the $1 step failed: $command"
  done
}

# With `markdown`, markdown.rb writes each page's source from within Jekyll, which alone knows the permalinks.
build_site() {
  local jekyll=(jekyll)
  [[ -z $markdown ]] || build_env+=("RUBYOPT=-r$files/markdown.rb")
  if [[ -n $output ]]; then
    [[ -z $build_command ]] || run_steps build "$build_command"
    [[ -d $checkout/$output ]] || die "the build left no folder $output: check the site's output in host.toml"
    rsync -rlt --exclude=.git --exclude=/.gitignore --exclude=/.gitmodules "$checkout/$output/" "$build/public/"
  else
    if [[ -f $checkout/Gemfile ]]; then
      jekyll=(bundle exec jekyll)
      if ! sandboxed bundle check >/dev/null 2>&1; then
        build_env+=("BUNDLE_PATH=$home/home/gems")
        sandboxed bundle check >/dev/null 2>&1 || sandboxed bundle install ||
          die "bundle install failed. On NixOS, gems with native code need nix_develop = true and a dev shell"
      fi
    fi
    step "${jekyll[*]} build"
    # Jekyll empties its cache whenever its configuration changes, and the destination is part of that.
    rm -rf "$home/output"
    mv "$build/public" "$home/output"
    sandboxed "${jekyll[@]}" build --destination "$home/output" || die "the Jekyll build failed"
    mv -T "$home/output" "$build/public"
  fi
}

inject_map() {
  [[ ! -e $release ]] || rm -rf "$release"
  mkdir -p "$release/maps"
  if [[ -f $files/redirects.map ]]; then
    cp "$files/redirects.map" "$release/"
  else
    site_git cat-file blob "$commit:${subfolder:+$subfolder/}_redirects.map" >"$release/redirects.map" 2>/dev/null || true
  fi
  split_map "$release/redirects.map" "$release/maps"
  ln -s "../../builds/${build##*/}"/{public,source} "$release/"
}

# Keeps the source beside the build. What has not changed is a link to the copy of the build before.
keep_source() {
  local previous=()
  [[ ! -d $home/current/source ]] || previous=(--link-dest="$(readlink -f "$home/current/source")")
  rsync -rlpt --chmod=u+rwX,go=rX --exclude=.git --exclude=/{.jekyll-cache,.sass-cache,node_modules} \
    "${previous[@]}" "$checkout/" "$build/source/"
}

open_to_nginx() {
  local link
  rm -f "$build/public/_redirects.map"
  chmod -R u+rwX,go=rX "$build/public"
  # nginx would follow a link out of the site, to its own private keys for one.
  while IFS= read -r -d '' link; do
    [[ $(readlink -m "$link") == "$(readlink -m "$build/public")"/* ]] || die "${link#"$build/public/"} is a link that leads out of the site"
  done < <(find "$build/public" -type l -print0)
  [[ -n $(find "$build/public" -type f -print -quit) ]] || die "the build made no files"
}

set_permissions() {
  local opening
  [[ ! -e $build/stamp ]] || return 0
  open_to_nginx &
  opening=$!
  keep_source
  wait "$opening"
  : >"$build/stamp"
}

map_changed() {
  ! diff -r "$home/releases/$was/maps" "$release/maps" >/dev/null 2>&1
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
  printf '%s\n' "release $id" "commit $commit" "tree $tree" "recipe $recipe" "build ${build##*/}" "map ${map%% *}" >"$release/meta"
  [[ -n $trial ]] || echo "$id $who $commit $was" >"$home/unsettled"
  sync -f "$release"
  point "$home/current" "releases/$id"
  step "release $id is live"
}

# In a deploy the guard reloads once for all sites, and the workstation runs the checks.
reload_nginx() {
  [[ -z $trial ]] && map_changed || return 0
  step "systemctl reload nginx"
  reload_nginx_with sudo -n /run/current-system/sw/bin/systemctl reload nginx.service ||
    die "nginx has not taken the new map: see systemctl status nginx"
}

# The status that this host's nginx gives for PATH; 000 for no answer.
ask() {
  local port=80
  [[ $scheme == http ]] || port=443
  curl -q --silent --insecure --globoff --noproxy '*' --max-time 5 --output /dev/null --write-out '%{http_code}' \
    --resolve "$domain:$port:127.0.0.1" "$scheme://$domain$1" || true
}

expect() {
  local got
  for _ in {1..30}; do
    got=$(ask "$1")
    [[ ! $got =~ ^($2)$ ]] || return 0
    pause 0.1
  done
  die "GET $1 gave $got, expected $3"
}

check_site() {
  local path
  # An nginx that does not listen on loopback cannot be asked from here.
  [[ -z $trial && $answered != 000 ]] || return 0
  expect / '[23]..|401' "the front page"
  map_changed || return 0
  # The first new rules whose source is plain enough to be asked for as it is written.
  while read -r path; do
    expect "$path" '30[1278]' "a redirect"
  done < <(grep -vxFf <(cat "$home/releases/$was/redirects.map" 2>/dev/null) "$release/redirects.map" |
    sed -nE 's,^\s*"?(/[A-Za-z0-9_~-]+(\.[A-Za-z0-9]+|(/[A-Za-z0-9_~-]+)*/?))"?\s+"?(/|http).*,\1,p' | head -n 20)
}

# Tells other programs, if visitors now see something else than in release OLD.
announce() {
  local old=$home/releases/$1
  local -A before now
  read_meta "$1" before
  read_meta "$id" now
  [[ -n $after_publish$after_publish_unit && ${before[tree]} != "${now[tree]}" ]] || return 0
  ! diff -rq "$old/public/" "$home/current/public/" >/dev/null 2>&1 || return 0
  if [[ -n $after_publish ]]; then
    step "after publish: $after_publish"
    (cd "$home/current/source" && HONEYCTL_DOMAIN=$domain HONEYCTL_COMMIT=${now[commit]} HONEYCTL_PREVIOUS=$old \
      timeout --kill-after 5 60 bash -ec "$after_publish" </dev/null 9<&-) || return
  fi
  [[ -z $after_publish_unit ]] || sudo -n /run/current-system/sw/bin/systemctl restart --no-block "$after_publish_unit"
}

# Keeps the newest releases, the live one and release OLD, and the builds that they use.
prune() {
  local n numbers used=' ' seen=0 gone=()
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
  for n in "$home"/builds/*; do [[ $used == *" ${n##*/} "* ]] || gone+=("$n"); done
  find_numbers "$home/logs"
  for n in "${numbers[@]:KEEP_PUSH_LOGS}"; do gone+=("$home/logs/$n"); done
  ((${#gone[@]} == 0)) || rm -rf "${gone[@]}"
}

# Sets up for release number $id.
prepare() {
  was=$(readlink "$home/current")
  was=${was##*/}
  release=$home/releases/$id build=$home/builds/$id build_env=()
}

main() {
  local name
  for name in ${!GIT_@}; do unset "$name"; done
  export PATH=/run/wrappers/bin:/etc/profiles/per-user/$user/bin:/run/current-system/sw/bin
  export LC_ALL=C
  umask 022
  cd "$home" || exit
  trial='' force=''
  case ${1-} in
  --trial)
    trial=yes id=$2 commit=$3 force=$4
    prepare
    publish
    ;;
  --confirmed)
    id=$(readlink "$home/current")
    id=${id##*/}
    announce "$2" || return
    prune "$2"
    ;;
  --mend) mend_when_free ;;
  *) receive ;;
  esac
}
