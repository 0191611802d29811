# shellcheck shell=bash
# Making a system the boot default, and taking that back.
#
# Reads: the boot loader's menus, and the deploy's `confirming`, which lists them as they were.
# Owns: the generation that this deploy adds to the system's profile. The boot loader's files are NixOS's to write.

# shellcheck source=src/parts/system/switch.sh
. "${BASH_SOURCE[0]%/*}/switch.sh"

# What decides which system boots, for the loaders that NixOS has. Entries that the default does not name are left
# out: an installer adds those first, and they do no harm.
list_boot_menus() {
  local folder
  for folder in /boot /efi; do
    [[ ! -d $folder ]] || find "$folder/" -name entries -prune -o -type l -printf '%p %l\n' -o -ipath '*/EFI/Linux/*.efi' -print \
      -o -type f \( -name '*.conf' -o -name '*.cfg' \) -exec sha256sum {} + || true
  done | sort
}

# Runs `nixos-rebuild ACTION` for SYSTEM, or the two steps that it consists of where it has no --store-path.
# The profile tells which: one that refuses the flag leaves it alone. With SPECIALISATION, that is what runs.
make_default() {
  local system status=0
  system=$(readlink "$1")
  if [[ ! $PROFILE -ef $system ]]; then
    NIXOS_REBUILD_NO_SYSTEMD_RUN=1 with_installer nixos-rebuild "$2" --no-reexec --store-path "$system" ${3:+--specialisation "$3"} >"$run/default.log" || status=$?
    if [[ $PROFILE -ef $system ]]; then
      cat "$run/default.log"
      ((status == 0)) || die "nixos-rebuild $2 ended with status $status"
      return 0
    fi
    (umask 022 && nix-env --profile "$PROFILE" --set "$system")
  fi
  switch_to "$system${3:+/specialisation/$3}" "$2" || die "switch-to-configuration $2 ended with status $?"
}

# PART is the system as it was.
restore_default() {
  local ours generation
  ours=$(readlink "$PROFILE") generation=$(<"$1/generation")
  if [[ $ours != "$generation" && ! $PROFILE -ef $txn/back ]]; then
    return_profile "$PROFILE" "$generation" "$1/default"
    nix-env --profile "$PROFILE" --delete-generations "${ours//[^0-9]/}"
  fi
  # This removes what the new system left on /boot. Where it cannot even run, menus that never changed are enough.
  [[ $PROFILE -ef $1/default || $PROFILE -ef $txn/back ]] || return
  switch_to "$PROFILE" boot || [[ -s $txn/confirming && $(list_boot_menus) == "$(<"$txn/confirming")" ]]
}
