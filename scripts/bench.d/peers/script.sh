#!/usr/bin/env bash
# The benchmark's job as a script of scp, ssh and rsync: a hook, 13 scripts, and a configuration through sudo.
set -euo pipefail

scp "$HOOK" lab1:script/post-receive
ssh lab1 chmod +x script/post-receive
rsync -rlpt --delete "$SCRIPTS/" lab1:script/scripts/
scp "$CONFIGURATION" lab1:script/configuration.nix
ssh lab1 sudo -S mv script/configuration.nix /etc/script/ <<<"$HONEYCTL_SUDO_PASSWORD"
