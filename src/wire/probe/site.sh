# shellcheck shell=bash
# The probe's look at a site: its branches, its live release, and what was edited there by hand.
#
# Reads: the site's folder and its repository. Owns: no file.

probe_sites() {
  while (($#)); do
    [[ $1 != site-* ]] || probe_site "${1#site-}" "$2"
    shift 3
  done
}

# The branches of REPOSITORY, the later line for one counting. A host has no git before its first deploy.
list_heads() {
  local file commit name
  if [[ -d $1/reftable ]]; then
    as_user "$(stat -L -c %U "$1")" git --git-dir "$1" for-each-ref --format '%(objectname) %(refname)' refs/heads
    return
  fi
  [[ ! -f $1/packed-refs ]] || while read -r commit name; do echo "$commit $name"; done <"$1/packed-refs"
  shopt -s globstar
  for file in "$1"/refs/heads/**; do
    if [[ -f $file && ! -L $file ]] && read -r commit <"$file"; then echo "$commit ${file#"$1/"}"; fi
  done
}

# A path in the folder PUBLIC that is not as its build left it. Where the build has a list of its files, that decides.
edited_page() {
  local path
  cd -P "$1" || return
  if [[ ! -f ../public.files ]]; then
    path=$(find . -cnewer ../stamp -print -quit) || return
  elif ! path=$(find . "${DOUBTED[@]}" -print -quit) || [[ -n $path ]]; then
    path=$(find . -type d -cnewer ../stamp -print -quit)
    [[ -n $path ]] || path=$(survey_build . | awk -v RS='\0' '
      FILENAME != "-" { path = substr($0, length($1 $2 $3) + 4); known[$1 "  " path]; known[$2 " " path]; next }
      !/^[dl] / && !($0 in known) && !found++ { sub(/^[^ ]* +/, ""); print }' ../public.files -) || return
  fi
  [[ -z $path ]] || echo "$1/${path:2}"
}

probe_site() {
  local live=$SITES/$1/current hook=$2/hooks/post-receive edited commit name
  while read -r commit name; do
    [[ $commit == *[!0-9a-f]* || $name != refs/heads/* ]] || say site "$1" head "$commit" "$name"
  done < <(list_heads "$2")
  [[ -d $live ]] || return 0
  say site "$1" ready yes
  say_lines "$live/meta" site "$1"
  if is_our_hook "$hook" "$1"; then
    say site "$1" hook ours
  elif [[ -e $hook && ! $hook -ef $STATE/live/site-$1/post-receive ]]; then
    say site "$1" hook foreign
  fi
  [[ -f $live/meta ]] || return 0
  [[ ! -s $live/public/index.html ]] || say site "$1" front filled
  edited=$(find "$live/maps" -mindepth 1 -cnewer "$live/meta" -print -quit 2>/dev/null) || edited=$live/maps
  [[ -n $edited ]] || edited=$(edited_page "$live/public" 2>/dev/null) || edited=$live/public
  [[ -z $edited ]] || say site "$1" edited "${edited//$'\n'/ }"
  [[ -f $live/redirects.map ]] || say site "$1" edited "$live/redirects.map"
}
