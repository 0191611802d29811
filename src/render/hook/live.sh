# shellcheck shell=bash
# The steps after a swap: nginx reloads, the site is checked, and other programs are told.
#
# Reads: the variables declared below; the releases. Owns: in the site's folder, `ask-reload` and `ask-announce`.

declare domain scheme after_publish after_publish_unit home release id was trial answered

# Has root run systemctl with the words after ERRAND. Where this user has no sudo, systemd watches for a file instead.
ask_root() {
  local now deadline
  if [[ ! -e /etc/systemd/system/honeyctl-reload.path ]]; then
    sudo -n /run/current-system/sw/bin/systemctl "${@:2}"
    return
  fi
  tick
  deadline=$((now + 120))
  : >"$home/ask-$1"
  while [[ -e $home/ask-$1 ]]; do
    tick
    ((now < deadline)) || die "systemd did not answer: see systemctl status 'honeyctl-$1*'"
    pause 0.02
  done
  [[ $1 != reload ]] || { systemctl is-active --quiet nginx.service &&
    [[ $(systemctl show --property ReloadResult --value nginx.service) == success ]]; }
}

# In a deploy the guard reloads once for all sites, and the workstation runs the checks.
reload_nginx() {
  [[ -z $trial ]] && map_changed || return 0
  step "systemctl reload nginx"
  reload_nginx_with ask_root reload reload nginx.service ||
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
  # Some new rules whose source is plain enough to be asked for as it is written. The copy of a route is
  # left out, as the route itself may give way to a page.
  while read -r path; do
    expect "$path" '30[1278]' "a redirect"
  done < <(comm -13 <(sorted -u "$home/releases/$was/redirects.map" 2>/dev/null) <(sorted -u "$release/redirects.map") |
    sed -nE '/; # honeyctl:copy\s*$/d; s,^\s*"?(/[A-Za-z0-9_~-]+(\.[A-Za-z0-9]+|(/[A-Za-z0-9_~-]+)*/?))"?\s+"?(/|http).*,\1,p' | head -n 20)
}

# Tells other programs, if visitors now see something else than in release OLD.
announce() {
  local old=$home/releases/$1
  local -A before now
  read_meta "$1" before
  read_meta "$id" now
  [[ -n $after_publish$after_publish_unit ]] || return 0
  # After the digest of the hook comes the time at which a post is due.
  [[ ${before[tree]}${before[recipe]:64} != "${now[tree]}${now[recipe]:64}" ]] || return 0
  ! diff -rq --no-dereference "$old/public/" "$home/current/public/" >/dev/null 2>&1 || return 0
  if [[ -n $after_publish ]]; then
    step "after publish: $after_publish"
    confined "$home/current/source" "$home/current/source" -- \
      env HONEYCTL_DOMAIN="$domain" HONEYCTL_COMMIT="${now[commit]}" HONEYCTL_PREVIOUS="$old" \
      timeout --kill-after 5 60 bash -ec "$after_publish" </dev/null 9<&- || return
  fi
  [[ -z $after_publish_unit ]] || (ask_root announce restart --no-block "$after_publish_unit")
}
