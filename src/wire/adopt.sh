# shellcheck shell=bash
# Finds and reads the configuration of a host that honeyctl does not manage yet. It changes nothing.
#
# Reads: /etc/nixos, what that leads to, and nginx's configuration. Owns: no file.

# The file that a plain nixos-rebuild would start from, in the order in which that looks.
ask_configuration() {
  local entry=/etc/nixos/configuration.nix part parts
  IFS=: read -ra parts <<<"${NIX_PATH-}"
  for part in "${parts[@]}"; do [[ $part != nixos-config=* ]] || entry=${part#*=}; done
  if [[ -f /etc/nixos/flake.nix ]]; then
    entry=/etc/nixos/flake.nix
    say flake
  elif [[ -e /etc/nixos/system.nix || ${NIX_PATH-} == *nixos-system=* ]]; then
    say pinned
  elif [[ ${NIX_PATH-} == *nixpkgs=flake:* && $NIX_PATH != *nixos-config=* ]]; then
    say stale
  fi
  say hostname "$HOSTNAME"
  say_virtual_hosts
  [[ -f $entry ]] || return 0
  entry=$(readlink -f "$entry")
  say entry "$entry"
  [[ $(getent passwd | cut -d: -f6) != *"${entry%/*}"* ]] || say crowded
  say_index "${entry%/*}"
}

# The index of the git repository around FOLDER. Stock NixOS has no git to ask.
say_index() {
  local top=$1
  while [[ -n $top && ! -e $top/.git ]]; do top=${top%/*}; done
  [[ -f $top/.git/index ]] || return 0
  say repository "$top"
  say_bytes index <"$top/.git/index"
}

say_virtual_hosts() {
  [[ $(systemctl show --property ExecStart --value nginx.service) =~ -c\ \'?([^ \']+) ]] || return 0
  { sed -nE 's/^\s*server_name\s+([^ ;]+).*/@vhost \1/p' "${BASH_REMATCH[1]}" || true; } | sort -u
}

# Links are followed, since what they lead to is not in the fleet.
each_file() {
  find -L "$1" \( -name .git -o -name .direnv -o -name 'result*' -xtype l \) -prune -o -type f -printf "$2" 2>/dev/null || true
}

# The files at and below PATH, unless they are more than KILOBYTES.
ask_tree() {
  local path=$1 kilobytes=$2 file
  if (($(each_file "$path" '%k\n' | awk '{ sum += $1 } END { print sum + 0 }') > kilobytes)); then
    say large
    return
  fi
  while IFS= read -r -d '' file; do
    say_bytes file "${file%% *}" "$(printf %s "${file#* }" | base64 -w0)" <"${file#* }"
  done < <(each_file "$path" '%m %p\0')
}
