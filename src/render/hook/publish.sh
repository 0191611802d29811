# shellcheck shell=bash disable=SC2034
# What a site's post-receive hook starts from. Its steps are in the files beside this one, and run as the site's user
# in the site's folder:
#
#   work/         the checkout, at a fixed path so that the generator's cache stays warm
#   home/         the build's home, with its gems and caches
#   output/       where Jekyll writes, for the same reason
#   builds/N/     source/ and public/, whose files are shared with other builds
#   trash/        builds that no release uses, whose links a new build starts from
#   releases/N/   links to a build, and a redirect map; a new map alone needs no new build
#   notes         the warnings of the last publish
#   current       the link that nginx follows
#
# Reads: the variables that the hook sets, as declared below; the bare repository; the files beside this one.
# Owns: all of the site's folder but the repository.

declare domain user repo subfolder
files=${BASH_SOURCE[0]%/*}
# shellcheck source=/dev/null
. "$files/settings"
# shellcheck source=src/base/common.sh
. "$files/common.sh"
# shellcheck source=src/render/hook/build.sh
. "$files/build.sh"
# shellcheck source=src/render/hook/jekyll.sh
. "$files/jekyll.sh"
# shellcheck source=src/render/hook/rules.sh
. "$files/rules.sh"
# shellcheck source=src/render/hook/share.sh
. "$files/share.sh"
# shellcheck source=src/render/hook/release.sh
. "$files/release.sh"
# shellcheck source=src/render/hook/live.sh
. "$files/live.sh"
# shellcheck source=src/render/hook/receive.sh
. "$files/receive.sh"
# shellcheck source=src/redirects/split-map.sh
. "$files/split-map.sh"
home=$SITES/$domain
checkout=$home/work${subfolder:+/$subfolder}

step() {
  echo "$domain: $*"
}

# Something that whoever publishes should know. A deploy repeats it in its result.
note() {
  step "warning: $*"
  printf '%s\n' "$domain: ${*//[[:cntrl:]]/ }" >>"$home/notes"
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

# Sorts in little memory, however much there is.
sorted() {
  sort --buffer-size 16M --temporary-directory "$home" "$@"
}

site_git() {
  git --git-dir "$repo" "$@"
}

# Runs the command after `--` in FOLDER. Where another site has the same user, it can write nothing of any site but
# the folders before `--`. A site's repository has a say in whatever runs through here.
confined() {
  local folder=$1 other
  for other in "$SITES"/*; do
    [[ $other != "$home" && -O $other ]] || continue
    unshare --map-root-user true 2>/dev/null || die "$domain and ${other##*/} have the same user, and this host allows" \
      "no user namespace to keep their builds apart: give each site a user of its own in host.toml"
    unshare --map-root-user --mount bash "$files/confine.sh" "$UID" "$(id -g)" "$@"
    return
  done
  while [[ $1 != -- ]]; do shift; done
  (cd "$folder" && "${@:2}")
}

# Sets up for release number $id.
prepare() {
  was=$(readlink "$home/current")
  was=${was##*/}
  release=$home/releases/$id build=$home/builds/$id build_env=() made='' fhs='' pages='' baseurl='' until=''
  : >"$home/notes"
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
