# shellcheck shell=bash
# A boot entry that is chosen for one boot. It is a copy of the one that NixOS's installer has written for a system.
# LOADER is `systemd-boot` or `grub`.
#
# Owns: the entry `honeyctl-trial`, and while that is chosen the loader's choice for the next boot.

# shellcheck source=src/engine/guard/deploy.sh
. "${BASH_SOURCE[0]%/*}/deploy.sh"

ENTRY=honeyctl-trial
GRUB=/boot/grub
ONE_SHOT=/sys/firmware/efi/efivars/LoaderEntryOneShot-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f

# Puts TEXT in FILE in one step.
replace_file() {
  printf '%s\n' "$2" >"$1.honeyctl" || { rm -f "$1.honeyctl" && return 1; }
  sync "$1.honeyctl"
  mv -f "$1.honeyctl" "$1"
}

# Names and titles differ between releases of NixOS, so an entry is known by its INIT. PARAMETERS go last, and win.
add_entry() {
  local loader=$1 init=$2 parameters=$3 entry files usual
  if [[ $loader == grub ]]; then
    entry=$(awk -v init=" init=$init " -v more="$parameters" '
      $1 == "menuentry" { body = ""; next }
      $0 == "}" && found { printf "%s", body; exit }
      index($0 " ", init) { found = 1; $0 = $0 " " more }
      $1 != "savedefault" { body = body $0 "\n" }' "$GRUB/grub.cfg")
    [[ -n $entry ]] || die "NixOS has written no entry for the new system in $GRUB/grub.cfg"
    usual=$(awk -F = '/^ *set default=[0-9]+$/ && !found++ { print $2 }' "$GRUB/grub.cfg")
    # A GRUB that cannot forget its choice must not follow it. One that cannot load the entry would wait for a key.
    replace_file "$GRUB/grub.cfg" "$(<"$GRUB/grub.cfg")
# $ENTRY
if [ \"\$default\" = $ENTRY ]; then
  set fallback=${usual:-0}
  if save_env next_entry; then true; else set default=${usual:-0}; fi
fi
menuentry \"NixOS on trial\" --id $ENTRY --unrestricted {
$entry
}"
  else
    files=("$(bootctl --print-boot-path)"/loader/entries/nixos*.conf)
    entry=$(grep -lwF "init=$init" "${files[@]}" </dev/null | sed -n 1p) || die "NixOS has written no boot entry for the new system"
    replace_file "${entry%/*}/$ENTRY.conf" "$(awk -v more="$parameters" '
      $1 == "title" { $0 = "title NixOS on trial" }
      $1 == "options" { $0 = $0 " " more }
      { print }' "$entry")"
  fi
}

# GRUB's environment is a block of 1,024 bytes that stays where it is on the disk. NEXT may be empty.
set_grub_next() {
  local block='# GRUB Environment Block'$'\n' line padding
  [[ ! -f $GRUB/grubenv ]] || while IFS= read -r line; do
    [[ $line == \#* || $line == next_entry=* ]] || block+=$line$'\n'
  done <"$GRUB/grubenv"
  block+=${1:+next_entry=$1$'\n'}
  ((${#block} <= 1024)) || die "$GRUB/grubenv has no room"
  printf -v padding '%*s' $((1024 - ${#block})) ''
  printf %s "$block${padding// /#}" 1<>"$GRUB/grubenv"
  sync -f "$GRUB"
}

choose_entry() {
  if [[ $1 == grub ]]; then
    set_grub_next "$ENTRY"
  else
    sync -f "$(bootctl --print-boot-path)"
    bootctl set-oneshot "$ENTRY.conf"
  fi
}

remove_entry() {
  if [[ $1 == grub ]]; then
    ! grep -qsax "next_entry=$ENTRY" "$GRUB/grubenv" || set_grub_next ''
    ! grep -qx "# $ENTRY" "$GRUB/grub.cfg" || replace_file "$GRUB/grub.cfg" "$(sed "/^# $ENTRY\$/,\$d" "$GRUB/grub.cfg")"
  else
    [[ ! -e $ONE_SHOT || $(tr -d '\0' <"$ONE_SHOT") != *$ENTRY* ]] || bootctl set-oneshot ''
    rm -f "$(bootctl --print-boot-path)/loader/entries/$ENTRY.conf"
  fi
}
