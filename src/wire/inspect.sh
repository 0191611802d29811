# shellcheck shell=bash
# Questions about a host: its history, logs, files and health. Only a reboot changes anything.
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
  [[ ! -f $path ]] || head -c "$bytes" "$path" | say_bytes file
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
  for file in "${logs[@]}"; do [[ ! -f $file || -L $file ]] || say_bytes log <"$file"; done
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
  for tool in nix nixos-rebuild rsync systemctl curl; do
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
