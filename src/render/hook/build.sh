# shellcheck shell=bash
# The steps that turn a commit into a folder of pages.
#
# Reads: the variables declared below; the bare repository.
# Owns: in the site's folder, `work/`, `home/`, `output/`, `tools` and the new build's `public/`.

declare domain user repo subfolder build_command output nix_develop markdown build_timeout
declare files home checkout build commit was force

# Runs the site's own code: in the checkout, with none of git's variables and no way to gain privileges.
sandboxed() {
  local shell=()
  [[ -z $nix_develop ]] ||
    shell=(nix --extra-experimental-features 'nix-command flakes' develop "path:$checkout" --command)
  confined "$checkout" "$home"/{work,home,output} "$build/public" -- \
    setpriv --no-new-privs env -i HOME="$home/home" USER="$user" PATH="$PATH" LANG=C.UTF-8 \
    NIX_PATH="${NIX_PATH-}" TZDIR=/etc/zoneinfo JEKYLL_ENV=production HONEYCTL_DOMAIN="$domain" \
    HONEYCTL_COMMIT="$commit" HONEYCTL_OUTPUT="$build/public" "${build_env[@]}" \
    timeout --foreground --kill-after 10 "$build_timeout" "${shell[@]}" "$@" </dev/null 9<&-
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
  step "checking out ${commit:0:7}"
  rm -rf "$build"
  mkdir -p "$build/public" "$home"/{home,work}
  # An earlier build may have left git settings and links in the checkout.
  confined "$home/work" "$home/work" -- setpriv --no-new-privs bash "$files/checkout.sh" "$repo" "$commit" "$checkout" 9<&-
  drop_stale_cache
}

# Jekyll's cache knows a page by its text alone, so it must not outlive the gems and plugins that filled it.
drop_stale_cache() {
  local tools
  tools=$(site_git ls-tree "$commit:$subfolder" -- Gemfile{,.lock} flake.{nix,lock} _plugins && readlink -m /run/current-system/sw/bin/jekyll)
  [[ -n $force || ! -f $home/tools || $(<"$home/tools") != "$tools" ]] || return 0
  confined "$checkout" "$home/work" -- rm -rf .jekyll-cache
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
    confined "$checkout" "$build/public" -- rsync -rlt --exclude=.git --exclude=/.git{ignore,modules} "./$output/" "$build/public/"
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
