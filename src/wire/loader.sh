# shellcheck shell=bash
# Whether a system needs a reboot, and whether this host can promise to boot it exactly once.
#
# Reads: the systems' store paths, the firmware's variables, /boot and the block devices. Owns: no file.

EFI_VARIABLES=/sys/firmware/efi/efivars
LOADER_GUID=4a67b082-0a4c-41cf-b6c7-440b29bb8c4f
WAITS='its boot menu waits for a key, since boot.loader.timeout is null'

# The script with which SYSTEM installs its boot loader, if that is systemd-boot or GRUB.
installer_of() {
  grep -aohE -m 1 '/nix/store/[0-9a-z]{32}-install-(grub|systemd-boot)\.sh' "$1/bin/switch-to-configuration" | sed -n 1p
}

doubt_systemd_boot() {
  if [[ ! -e $EFI_VARIABLES/LoaderInfo-$LOADER_GUID ]]; then
    echo "it was not started by systemd-boot"
  elif [[ ,$(findmnt --noheadings --output OPTIONS "$EFI_VARIABLES"), != *,rw,* ]]; then
    echo "its firmware's variables cannot be written"
  elif [[ -e $EFI_VARIABLES/LoaderEntryDefault-$LOADER_GUID ]]; then
    echo "a firmware variable outranks NixOS's boot default; \`bootctl set-default ''\` removes it"
  elif grep -qsx 'timeout menu-force' "$(bootctl --print-esp-path)/loader/loader.conf"; then
    echo "$WAITS"
  fi
}

# GRUB forgets its choice by writing to the disk itself. Where it cannot, a kernel that panics would boot for ever.
doubt_grub() {
  local kind device
  read -r kind device < <(findmnt --noheadings --output FSTYPE,SOURCE --nofsroot --target /boot/grub/grub.cfg | tail -n 1) || true
  if (($(grep -c 'grub-config\.xml' "$1") > 1)); then
    echo "it has several copies of GRUB, and any of them may start"
  elif [[ ! -f /boot/grub/grub.cfg ]] || ! grep -q 'save_env next_entry' /boot/grub/grub.cfg; then
    echo "/boot/grub/grub.cfg is not a menu that can boot an entry once"
  elif grep -qx ' *set timeout=-1' /boot/grub/grub.cfg; then
    echo "$WAITS"
  elif [[ $kind != @(ext[234]|vfat|xfs) ]]; then
    echo "GRUB cannot write its environment on $kind"
  elif kind=$(lsblk --inverse --noheadings --output TYPE "$device" 2>&1 | grep -m 1 -vxE 'disk|part'); then
    echo "GRUB cannot write its environment on $device ($kind)"
  fi
}

# Only a key file in SYSTEM's /etc/crypttab shows that nobody has to type.
doubt_disks() {
  local device name key options
  local -A keyed
  [[ ! -f $1/etc/crypttab ]] || while read -r name device key options; do
    [[ -n $name && $name != \#* ]] || continue
    keyed[$name]=yes
    [[ $key == /* || $options == *@(tpm2-device|noauto|nofail)* ]] || { echo "the disk $name needs a passphrase" && return; }
  done <"$1/etc/crypttab"
  for device in /sys/block/dm-*/dm; do
    name=$(<"$device/name")
    [[ $(<"$device/uuid") != CRYPT-LUKS* || -n ${keyed[$name]-} ]] || { echo "the disk $name may need a passphrase" && return; }
  done
  if [[ -e /dev/zfs ]] && timeout 20 zfs list -H -o keylocation 2>/dev/null | grep -x prompt >/dev/null; then
    echo "a ZFS dataset needs a passphrase"
  fi
}

# The mount points in SYSTEM's /etc/fstab, but for /, that honeyctl's records lie on.
state_mounts() {
  awk -v state="$STATE/" '$1 !~ /^#/ && $2 != "" && index(state, $2 "/") == 1 { print $2 }' "$1/etc/fstab" 2>/dev/null | sort
}

# Says why one boot of SYSTEM, which has INSTALLER, cannot be promised, if there is a reason.
doubt() {
  local system=$1 installer=$2 version
  read -r _ version _ < <(timeout 20 "$system/systemd/bin/systemctl" --version 2>&1) || true
  if systemd-detect-virt --quiet --container; then
    echo "it is a container"
  elif [[ $(od -An -j4 -N1 -tu1 "$EFI_VARIABLES"/SecureBoot-8be4df61-* 2>/dev/null </dev/null) == *1 ]]; then
    echo "it uses Secure Boot"
  elif [[ -z $installer ]]; then
    echo "its boot loader is neither systemd-boot nor GRUB"
  elif [[ $(installer_of "$PROFILE") != *-"${installer#*-}" || $(installer_of /run/booted-system) != *-"${installer#*-}" ]]; then
    echo "its boot loader changes"
  elif [[ ! ${version-} =~ ^[0-9]+$ ]] || ((version < 256)); then
    echo "the system's systemd is older than 256, and takes no deadline from the kernel's command line"
  elif (($(wc -c <"$system/kernel-params") > 1200)); then
    echo "the kernel's parameters leave no room for a deadline"
  elif [[ -d $STATE && $(stat --file-system --format %T "$STATE/") == @(tmpfs|ramfs) ]]; then
    echo "it keeps $STATE in memory"
  elif [[ $(state_mounts "$system") != "$(state_mounts /run/current-system)" ]]; then
    echo "the mount under $STATE changes"
  else
    if [[ $installer == *grub.sh ]]; then doubt_grub "$installer"; else doubt_systemd_boot; fi
    doubt_disks "$system"
  fi
}

ask_loader() {
  local system=$1 installer why
  installer=$(installer_of "$system") || true
  why=$(doubt "$system" "$installer")
  installer=${installer#*-install-}
  if [[ -n $why ]]; then say doubt "${why%%$'\n'*}"; else say loader "${installer%.sh}"; fi
  say_lines /proc/sys/kernel/random/boot_id boot

  say_stale "$system"
  if ! cmp -s {/run/current-system,"$system"}/init-interface-version && [[ -e $system/init-interface-version ]]; then
    say inhibited
  elif [[ -e $system/switch-inhibitors ]] && ! cmp -s {/run/current-system,"$system"}/switch-inhibitors; then
    why=$(timeout 100 "$system/bin/switch-to-configuration" check 2>&1) || [[ $why != *switchInhibitors* ]] || say inhibited
  fi
}
