#!/usr/bin/env bash
# From an empty folder to a live redirect and back, with the honeyctl on PATH. It replaces the system of the
# host that it is given, so it is for the VM test and the lab alone.
# Usage: scenario.sh USER@HOST
set -euo pipefail
login=$1
export GIT_{AUTHOR,COMMITTER}_NAME=Test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.org

same() {
  [[ $1 == "$2" ]] || { echo "scenario: got '$1', expected '$2'" >&2 && exit 1; }
}

old_goes_to() {
  same "$(curl -sS -o /dev/null -w '%{http_code} %header{location}' -H 'Host: example.org' "http://${login#*@}/old/")" "301 $1"
}

system() {
  ssh -n "$login" readlink -f /run/current-system /nix/var/nix/profiles/system
}

cd "$(mktemp -d)"
git init --quiet --initial-branch main site
for page in index new newer; do printf -- '---\n---\n# The %s page\n' "$page" >"site/$page.md"; done
git -C site add --all
git -C site commit --quiet --message 'Start the site'

git init --quiet fleet
cd fleet
honeyctl init
honeyctl check
honeyctl adopt box "$login"
echo /old/,/new >hosts/box/redirects.csv
cat >>hosts/box/host.toml <<'TEXT'
[[site]]
domain = "example.org"
source = "../../../site"
tls = "none"
markdown = true
redirects = "redirects.csv"
TEXT
honeyctl render box --out ../rendered
grep -q 'virtualHosts."example.org"' ../rendered/nixos/configuration.nix

echo 'scenario: a deploy'
honeyctl deploy
old_goes_to /new
same "$(curl -sSf -H 'Host: example.org' -H 'Accept: text/markdown' "http://${login#*@}/new")" "$(<../site/new.md)"
good=$(system)

echo 'scenario: a new redirect, and a rollback by hand'
echo /old/,/newer >hosts/box/redirects.csv
honeyctl deploy
old_goes_to /newer
honeyctl rollback box
old_goes_to /new

echo 'scenario: a broken system, which rolls back by itself'
mkdir modules
echo '{ systemd.services.broken = { wantedBy = [ "multi-user.target" ]; serviceConfig.Type = "oneshot"; script = "false"; }; }' >modules/broken.nix
sed -i '1i imports = ["modules/broken.nix"]' hosts/box/host.toml
status=0
honeyctl deploy || status=$?
same "$status" 3
same "$(system)" "$good"
old_goes_to /new
