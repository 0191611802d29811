# shellcheck shell=bash
# The steps that turn a commit into a folder of pages.
#
# Reads: the variables declared below; the bare repository; the site's tools in /etc/honeyctl/tools.
# Owns: in the site's folder, `work/`, `home/` and the new build's `public/`.

declare domain user repo subfolder build_command output nix_develop dev_shell build_timeout
declare files home checkout build build_env commit was force built_in_hook post_build
# At the top of a folder of pages. A .git is none wherever it is.
NO_PAGES=(.gitignore .gitmodules)

# Runs the site's own code: in the checkout, among its tools, with none of git's variables and no way to gain privileges.
sandboxed() {
  local within=()
  [[ -z $fhs ]] || within=("$fhs/bin/honeyctl-fhs")
  [[ -z $nix_develop ]] ||
    within=(nix --extra-experimental-features 'nix-command flakes' develop "path:$checkout${dev_shell:+#$dev_shell}" --command)
  confined "$checkout" "$home"/{work,home,output} "$build/public" -- \
    setpriv --no-new-privs env -i HOME="$home/home" USER="$user" PATH="${pages:+$pages/bin:}$PATH" LANG=C.UTF-8 \
    NIX_PATH="${NIX_PATH-}" TZDIR=/etc/zoneinfo JEKYLL_ENV=production HONEYCTL_DOMAIN="$domain" \
    HONEYCTL_COMMIT="$commit" HONEYCTL_OUTPUT="$build/public" "${build_env[@]}" \
    timeout --foreground --kill-after 10 "$build_timeout" "${within[@]}" "$@" </dev/null 9<&-
}

# False when only _redirects.map, or nothing, differs from what the live release was built from, and no post has come due.
needs_build() {
  local -A live
  local built_by
  read_meta "$was" live
  tree=$(site_git ls-tree -z "$commit:$subfolder" | { grep -zv $'\t_redirects\\.map$' || true; } | sha256sum)
  tree=${tree%% *}
  read -r _ recipe <"$files/record"
  read -r built_by _ until <<<"${live[recipe]}"
  if [[ -n $force || $tree != "${live[tree]}" || $recipe != "$built_by" ]]; then return 0; fi
  if [[ $until =~ ^[0-9]+$ ]] && ((until <= EPOCHSECONDS)); then return 0; fi
  build=$home/builds/${live[build]}
  return 1
}

# Sets fhs and pages to the store paths of those tools that the system has for this site.
find_tools() {
  [[ -z $nix_develop && -d /etc/honeyctl/tools/$domain ]] || return 0
  fhs=$(readlink -e "/etc/honeyctl/tools/$domain/fhs") || true
  pages=$(readlink -e "/etc/honeyctl/tools/$domain/pages") || true
}

check_out() {
  step "checking out ${commit:0:7}"
  until=''
  rm -rf "$build"
  mkdir -p "$build/public" "$home"/{home,work}
  # An earlier build may have left git settings and links in the checkout.
  confined "$home/work" "$home/work" -- setpriv --no-new-privs bash "$files/checkout.sh" "$repo" "$commit" "$checkout" 9<&-
  find_tools
  drop_stale_cache
  [[ -z $fhs || ! -f $checkout/Gemfile ]] || keep_gems
}

run_steps() {
  local command
  for command in "${@:2}"; do
    step "$1: $command"
    sandboxed bash -ec "$command" || die "the $1 step failed: $command"
  done
}

# Where no step can add to the pages in FOLDER, they stay there until the build is filled. Sets made.
copy_pages() {
  [[ -d $checkout/$1 ]] || die "the build left no folder $1: check the site's output in host.toml"
  if [[ -n $built_in_hook && ${#post_build[@]} == 0 ]] && rmdir "$build/public" 2>/dev/null; then
    # shellcheck disable=SC2034 # For share.sh.
    made=$checkout/$1
  else
    confined "$checkout" "$build/public" -- rsync -rlt --exclude=.git "${NO_PAGES[@]/#/--exclude=/}" "./$1/" "$build/public/"
  fi
}

run_build_command() {
  local command=$build_command
  if [[ -n $fhs && -f $checkout/Gemfile && $command =~ (^|[^[:alnum:]])(bundle|jekyll)\  ]]; then
    install_gems
    [[ $command != 'jekyll '* ]] || command="bundle exec $command"
  fi
  run_steps build "$command"
}

build_site() {
  watch_jekyll
  if [[ -n $output ]]; then
    [[ -z $build_command ]] || run_build_command
    copy_pages "$output"
  elif is_jekyll_site; then
    build_with_jekyll
  else
    step "no build, as the site has a .nojekyll"
    copy_pages .
  fi
  read_report
}
