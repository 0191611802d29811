# shellcheck shell=bash
# Questions about a host: its history, logs, files and health. Only two change anything: a reboot,
# and clearing what was kept.
#
# Reads: $STATE, $SITES, $RUN, nginx's logs and the files that it is told of. Owns: no file.

ask_files() {
  local paths=("$@") path
  for path in "${paths[@]}"; do
    if [[ -f $path ]]; then say_bytes file <"$path"; else say file; fi
  done
}

ask_start_of() {
  local path=$1 bytes=$2
  [[ ! -f $path ]] || head -c "$bytes" "$path" | without_secrets | say_bytes file
}

ask_map() {
  local domain=$1
  [[ ! -f $SITES/$domain/current/redirects.map ]] || say_bytes map "$domain" <"$SITES/$domain/current/redirects.map"
}

ask_look() {
  local to=$1 everything=$2 paths=("${@:3}") at
  # The rest need no digest: they are only ever removed.
  [[ -z $everything || ! -d $to ]] || find "$to" \( -type f -o -type l \) -printf 'L%p\0?\0' | say_bytes files
  paths+=("$to")
  for ((at = 0; at < ${#paths[@]}; at += 400)); do list_files "${paths[@]:at:400}" -maxdepth 0; done
  # shellcheck disable=SC2016
  printf '%s\0' "${paths[@]}" | { xargs -0 sh -c 'find "$@" -maxdepth 0 -type d -printf "%u %p\0"' look 2>/dev/null || true; } |
    say_bytes folders
}

# PREFIX FOLDER, for each root and alias of the servers in nginx's configuration that have one of NAMES.
list_roots() {
  [[ $(systemctl show --property ExecStart --value nginx.service) =~ -c\ \'?([^ \']+) ]] || return 0
  sed -E 's/(^|[[:space:]])#.*//; s/[;{}]/ & /g; s/["\x27]//g' "${BASH_REMATCH[1]}" | awk -v names=" $* " '
    function statement(end,    n) {
      if (end == "{") {
        depth++
        prefix[depth] = word[1] != "location" ? prefix[depth - 1] : word[words] ~ /^\// && word[2] !~ /^[=~]/ ? word[words] : "-"
        if (word[1] == "server") { server = depth; prefix[depth] = "/"; ours = found = "" }
      } else if (end == "}") {
        if (depth-- == server) { if (ours) printf "%s", found; server = 0 }
      } else if (word[1] == "server_name") {
        for (n = 2; n <= words; n++) if (index(names, " " word[n] " ")) ours = 1
      } else if (server && prefix[depth] != "-" && (word[1] == "root" || word[1] == "alias")) {
        found = found prefix[depth] " " word[2] (word[1] == "root" ? prefix[depth] : "") "\n"
      }
      words = 0
      word[1] = ""
    }
    { for (at = 1; at <= NF; at++) if ($at ~ /^[;{}]$/) statement($at); else word[++words] = $at }'
}

ask_served() {
  local domain=$1 aliases=("${@:2}") prefix folder
  list_roots "$domain" "${aliases[@]}" | sort -u | while read -r prefix folder; do
    [[ -d $folder && $folder != "$SITES"/* ]] || continue
    prefix=${prefix#/}
    prefix=${prefix:+${prefix%/}/}
    { timeout 60 find -L "$folder/" -mindepth 1 -name '.*' -prune -o -type f -printf "${prefix//%/%%}%P\0" 2>/dev/null || true; } |
      say_bytes served "$domain"
  done
}

ask_kept() {
  local clear=("$@") n numbers size
  for n in "${clear[@]}"; do [[ -d $STATE/kept/$n ]] || die "nothing is kept of deploy $n"; done
  for n in "${clear[@]}"; do rm -rf --one-file-system "${STATE:?}/kept/$n"; done
  find_numbers "$STATE/kept"
  for n in "${numbers[@]}"; do
    read -r size _ < <(du -sk "$STATE/kept/$n")
    find "$STATE/kept/$n" ! -type d -printf '/%P\0' | sort -z | say_bytes kept "$n" "$size"
  done
}

ask_history() {
  local txn file site
  for txn in "$STATE"/history/*; do
    say_lines "$txn/entry" deploy "${txn##*/}"
    say_lines "$txn/reason" deploy "${txn##*/}" reason
    for file in "$txn"/outcome.*; do say deploy "${txn##*/}" outcome "${file##*.}"; done
    [[ ! -d $txn/before ]] || say deploy "${txn##*/}" undoable yes
  done
  for site in "$SITES"/*; do say_lines "$site/pushes" push "${site##*/}"; done
}

ask_log() {
  local id=$1 file logs=("$STATE/history/$1"/lo[g] "$SITES"/*/logs/"$1")
  ! is_open "$id" || logs=("$RUN/$id"/{?,??,???,und[o]}.log)
  for file in "${logs[@]}"; do [[ ! -f $file || -L $file ]] || without_secrets <"$file" | say_bytes log; done
}

# The files that the site in FOLDER serves in each RELEASE.
ask_pages() {
  local folder=$1 releases=("${@:2}") release
  for release in "${releases[@]}"; do
    { find "$folder/$release/public/" ! -type d -printf '%P\0' 2>/dev/null || true; } | say_bytes pages
  done
}

# The 404s in a site's own access log or else the shared one, rotated ones too.
ask_not_found() {
  local domain=$1 logs
  logs=(/var/log/nginx/"$domain".access.log*)
  ((${#logs[@]})) || logs=(/var/log/nginx/access.log*)
  ((${#logs[@]})) || die "there is no access log in /var/log/nginx"
  { gzip -cdf -- "${logs[@]}" || true; } | { grep -aF '" 404 ' || true; } | cut -c 1-8192 | sed 's/^/|/'
}

ask_health() {
  local tool path
  for tool in nix nixos-rebuild systemctl curl; do
    if ! hash "$tool" 2>/dev/null; then
      say tool "$tool"
    elif [[ $tool == nixos-rebuild ]]; then
      say tool "$tool" present
    else
      say tool "$tool" "$("$tool" --version | sed -n 1p)"
    fi
  done
  for path in /nix/store /var/lib /srv /boot; do
    [[ ! -d $path ]] || say free "$path" "$(df --output=avail -BM "$path" | tail -n 1 | tr -dc 0-9)"
  done
  say memory "$(awk '/^(MemTotal|SwapTotal):/ { sum += $2 } END { print int(sum / 1024) }' /proc/meminfo)"
  systemctl list-units --plain --no-legend --full --state=failed | while read -r path _; do say failed "$path"; done
}

ask_reboot() {
  systemctl reboot --no-block
}

ask_booted() {
  timeout 100 systemctl is-system-running --wait
}
