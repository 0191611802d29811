# shellcheck shell=bash
# The step that gives a release its redirects and headers, in the form that nginx includes.
#
# Reads: the variables declared below; the bare repository; the build; the maps beside this file.
# Owns: the release's `redirects.map`, `maps/` and links; the build's `_headers` and `_redirects`.

declare domain subfolder files checkout build made release commit

# Keeps the file NAME beside a new build: the one that the build made, or else the source's own.
keep_rules() {
  local file
  for file in "${made:-$build/public}/$1" "$checkout/$1"; do
    [[ -f $file && ! -L $file ]] || continue
    cp "$file" "$build/$1"
    return
  done
}

# Runs the awk program NAME on FILE, into OUT if there is one. What it says is noted, or is the error.
read_rules() {
  local line said=$release/said status=0
  DOMAIN=$domain FOLDER=$release/maps ID=$(sha256sum <<<"$domain") SAID=$said awk -f "$files/$1.awk" <"$2" >"${3:-/dev/null}" ||
    status=$?
  [[ -f $said ]] || return "$status"
  ((status == 0)) || die "$(<"$said")"
  while IFS= read -r line; do note "$line"; done < <(head -n 20 "$said")
  rm "$said"
}

# The fleet's list comes first, then the repository's map, then its _redirects. The workstation compiles that one, and
# redirects.awk stands in for a version that the workstation has not seen.
write_redirects() {
  local within=$commit:${subfolder:+$subfolder/} map=$release/redirects.map blob
  if [[ -f $files/redirects.map ]]; then
    cp "$files/redirects.map" "$map"
  elif site_git cat-file blob "${within}_redirects.map" >"$map" 2>/dev/null; then
    :
  elif blob=$(site_git rev-parse --quiet --verify "${within}_redirects") && [[ -f $files/compiled-$blob.map ]]; then
    cp "$files/compiled-$blob.map" "$map"
  elif [[ -f $build/_redirects ]]; then
    # Rules that the workstation can read are not given up for want of it.
    [[ -z ${blob-} || $(site_git cat-file blob "$blob" | sed -n 1p) == ---* ]] || local -x WORKSTATION_CAN=yes
    read_rules redirects "$build/_redirects" "$release/made.map"
    map=$release/made.map
  fi
  split_map "$map" "$release/maps"
}

write_headers() {
  local start=$'\nExecStart=[^\n]* -c \'?([^\' \n]+)' unit=/etc/systemd/system/nginx.service
  if [[ ! -f $build/_headers ]]; then
    read_rules headers /dev/null
    return
  fi
  read_rules headers "$build/_headers"
  [[ -f $unit && $(<"$unit") =~ $start ]] || return 0
  grep -qsF "/$domain/current/maps/headers" "${BASH_REMATCH[1]}" ||
    note "_headers is not in force, as the host's nginx does not include it: run honeyctl deploy, with the built-in templates"
}

inject_map() {
  [[ ! -e $release ]] || rm -rf "$release"
  mkdir -p "$release/maps"
  if [[ ! -e $build/stamp ]]; then
    keep_rules _headers
    keep_rules _redirects
  fi
  write_redirects
  write_headers
  ln -s "../../builds/${build##*/}"/{public,source} "$release/"
}
