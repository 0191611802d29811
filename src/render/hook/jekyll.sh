# shellcheck shell=bash disable=SC2034
# The parts of a build that are about Ruby and Jekyll.
#
# Reads: the variables declared below; the checkout; what jekyll.rb reports.
# Owns: in the site's folder, `output/`, `tools`, and in `home/` the gems, Bundler's settings and the report.

declare domain scheme subfolder markdown nix_develop github names files home checkout build commit force fhs pages

# As Tools::judge in site/tools.rs.
is_jekyll_site() {
  local index
  [[ -e $checkout/.nojekyll && ! -e $checkout/_posts && ! -e $checkout/_layouts ]] || return 0
  [[ ! -e $checkout/Gemfile || ! -e $checkout/_config.yml && ! -e $checkout/_config.yaml ]] || return 0
  for index in "$checkout"/index.{md,markdown,html}; do
    [[ ! -f $index || $(head -c 3 "$index") != --- ]] || return 0
  done
  return 1
}

# Jekyll's cache knows a page by its text alone, so it must not outlive the gems and plugins that filled it.
drop_stale_cache() {
  local tools
  tools=$(site_git ls-tree "$commit:$subfolder" -- Gemfile{,.lock} flake.{nix,lock} _plugins &&
    readlink -m /run/current-system/sw/bin/jekyll)$fhs$pages
  [[ -n $force || ! -f $home/tools || $(<"$home/tools") != "$tools" ]] || return 0
  confined "$checkout" "$home/work" -- rm -rf .jekyll-cache
  printf '%s\n' "$tools" >"$home/tools"
}

# Gems are compiled against one environment, so each has a folder of its own and the others go. A lock may lack this
# platform or name a Bundler too old for this Ruby, and the repository's settings for Bundler may say where gems go.
keep_gems() {
  local gems=gems-${fhs##*/}
  # shellcheck disable=SC2016 # The script's own variables.
  confined "$home/home" "$home/home" -- bash -ec '
    for old in gems gems-*; do [[ $old == "$1" ]] || rm -rf "$old"; done
    mkdir -p bundler
    { echo ---; grep -sE "^BUNDLE_" "$2" | grep -vE "^BUNDLE_(PATH|FROZEN|DEPLOYMENT|VERSION)" || true; } >bundler/config
  ' - "$gems" "$checkout/.bundle/config"
  build_env+=("BUNDLE_PATH=$home/home/$gems" "BUNDLE_APP_CONFIG=$home/home/bundler" BUNDLE_VERSION=system)
}

install_gems() {
  local said remedy="mend the Gemfile, or add the libraries that the gem needs to the site's \`packages\`"
  ! said=$(sandboxed bundle check 2>&1) || return 0
  # nixpkgs has one release of each Ruby, so a Gemfile that insists on another must make do with it.
  if said=$(grep -m 1 -o 'Your Ruby version is .*' <<<"$said"); then
    note "$said; the build goes on with the first"
    sandboxed sed -i '1s/^/def ruby(*) end; /' Gemfile
    ! sandboxed bundle check >/dev/null 2>&1 || return 0
  fi
  if [[ -z $fhs ]]; then
    [[ -n $nix_develop ]] || remedy="run honeyctl deploy, which gives the host a Ruby and a compiler for a Gemfile"
    build_env+=("BUNDLE_PATH=$home/home/gems")
    ! sandboxed bundle check >/dev/null 2>&1 || return 0
  fi
  step "bundle install"
  sandboxed bundle install || die "bundle install failed: $remedy"
}

check_ruby_version() {
  local have
  [[ -n $fhs && -f $checkout/.ruby-version && $(head -c 99 "$checkout/.ruby-version") =~ [0-9]+\.[0-9]+ ]] || return 0
  have=$(sandboxed ruby -e 'print RUBY_VERSION') || return 0
  [[ $have == "${BASH_REMATCH[0]}".* ]] ||
    note ".ruby-version asks for ${BASH_REMATCH[0]}, and the build has Ruby $have; a deploy brings the nearest that nixpkgs has"
}

# From here on, any Jekyll that the build starts loads jekyll.rb. With `markdown` it also loads markdown.rb, which
# writes each page's source from within Jekyll, since that alone knows the permalinks.
watch_jekyll() {
  rm -rf "$home/home/report"
  build_env+=("RUBYOPT=-r$files/jekyll.rb${markdown:+ -r$files/markdown.rb}" "HONEYCTL_REPORT=$home/home/report"
    "HONEYCTL_URL=$scheme://$domain" ${github:+"HONEYCTL_GITHUB=$github"})
}

# Notes what jekyll.rb reported. Sets baseurl, and until to the time at which the first post that was left out is due.
read_report() {
  local kind value rest late=()
  baseurl='' until=''
  [[ -f $home/home/report ]] || return 0
  while read -r kind value rest; do
    case $kind in
    baseurl) [[ $value == *'/.'* ]] || baseurl=${value#/} ;;
    host) [[ " $names " == *" $value "* ]] ||
      note "the url in _config.yml leads to $value, and so do the links that are made from it; set it to $scheme://$domain" ;;
    due)
      [[ $value =~ ^[1-9][0-9]{0,14}$ ]] || continue
      [[ -n $until ]] && ((until < value)) || until=$value
      late+=("$rest ($(date -ud "@$value" '+%F %R UTC'))")
      ;;
    esac
  done < <(sort -u "$home/home/report")
  ((${#late[@]} <= 20)) || late=("${late[@]:0:20}" "and $((${#late[@]} - 20)) more")
  ((${#late[@]} == 0)) || note "left out until the first publish after its date: $(printf '%s, ' "${late[@]}" | sed 's/, $//')"
}

# Jekyll empties its cache whenever its configuration changes, and the destination is part of that.
run_jekyll() {
  step "$* build"
  rm -rf "$home/output"
  mv "$build/public" "$home/output"
  sandboxed "$@" build --destination "$home/output" || die "the Jekyll build failed"
  mv -T "$home/output" "$build/public"
}

build_with_jekyll() {
  local jekyll=(jekyll) top
  if [[ -f $checkout/Gemfile ]]; then
    jekyll=(bundle exec jekyll)
    install_gems
    check_ruby_version
  elif [[ -n $pages ]]; then
    build_env+=(HONEYCTL_PAGES=yes)
  elif [[ -z $nix_develop ]] && ! sandboxed sh -c 'command -v jekyll' >/dev/null; then
    die "this host has no Jekyll for a site without a Gemfile yet: run honeyctl deploy"
  fi
  run_jekyll "${jekyll[@]}"
  top=$(sed -n 's,^baseurl /,,p' "$home/home/report" 2>/dev/null | tail -n 1) || true
  [[ -n $top && -e $build/public/$top ]] || return 0
  step "the site has a /$top of its own, so it is built again without that baseurl"
  rm -f "$home/home/report"
  build_env+=(HONEYCTL_NO_BASEURL=yes)
  run_jekyll "${jekyll[@]}"
}
