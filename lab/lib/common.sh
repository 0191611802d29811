# shellcheck shell=bash disable=SC2034
# What the lab's commands share: paths, addresses, and waiting with a deadline.

lab_source=$(readlink -f "$(dirname "${BASH_SOURCE[0]}")/..")
# Private to each lab, since its workstation has a /run of its own.
lab_state=/run/lab
host_path=/run/wrappers/bin:/run/current-system/sw/bin

die() {
  echo "lab: $*" >&2
  exit 1
}

# eventually SECONDS COMMAND...
eventually() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.05
  done
}

remove_cgroup() {
  [[ -d $1 ]] || return 0
  find "$1" -depth -type d -delete 2>/dev/null
}

ipv4() { echo "10.77.0.$1"; }
ipv6() { echo "fd77::$1"; }
mac() { printf '02:77:00:00:00:%02x' "$1"; }
console_address() { echo "127.77.0.$1"; }

# Names the host that the rest of the script is about.
select_host() {
  [[ -d $lab_state/hosts ]] || die "this works only inside lab/run"
  [[ $1 == lab[0-9]* && -d $lab_state/hosts/$1 ]] || die "no host named '$1'"
  host=$1
  number=${host#lab}
  host_state=$lab_state/hosts/$host
  host_cgroup=$LAB_CGROUP/$host
}

# How often the selected virtual machine has started.
boots() { find "$host_state" -maxdepth 1 -name 'serial.*' | wc -l; }

# Plugs the selected host's cable in as lab/net last left it.
plug_in() {
  if [[ -e $host_state/unplugged ]]; then
    ip link set "$host" nomaster up
  elif [[ -e $host_state/relay ]]; then
    ip link set "$host" master "$host-br" up
  else
    ip link set "$host" master switch up
  fi
}

# stock_configuration HOST PUBLIC_KEY_FILE
stock_configuration() {
  local text
  text=$(<"$lab_source/template/nixos/configuration.nix")
  text=${text//@host@/$1}
  [[ $LAB_VM != grub ]] || text=${text/systemd-boot.enable = true/grub.device = \"/dev/vda\"}
  printf '%s\n' "${text//@key@/$(<"$2")}"
}
