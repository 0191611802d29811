"""Fills /boot as NixOS does for systemd-boot: a kernel and an entry for each generation, then the menu."""

import os
import re
import sys

PROFILES = "/nix/var/nix/profiles"
KERNELS, ENTRIES = "/boot/EFI/nixos", "/boot/loader/entries"


def generations():
    numbers = sorted(int(found[1]) for name in os.listdir(PROFILES) if (found := re.fullmatch(r"system-(\d+)-link", name)))
    return [(number, os.path.realpath(f"{PROFILES}/system-{number}-link")) for number in numbers]


def put(path, temporary, data):
    # A full disk leaves the temporary file behind, and the menu's then blocks every later try.
    with open(temporary, "xb") as file:
        file.write(data)
    os.rename(temporary, path)


def install(system):
    if os.path.exists("/lab/broken-boot-loader"):
        raise OSError("the boot loader is broken")
    files, entries = {}, {}
    for number, each in generations():
        kernel = os.path.realpath(f"{each}/kernel")
        copy = f"{KERNELS}/{os.path.basename(kernel)}.efi"
        with open(kernel, "rb") as file:
            files[copy] = file.read()
        entries[each] = f"nixos-{number}-{os.path.basename(each)[:32]}.conf"
        files[f"{ENTRIES}/{entries[each]}"] = f"linux {copy.removeprefix('/boot')}\noptions init={each}/init\n".encode()
    if not files:
        raise OSError(f"no system generations found in {PROFILES}")

    for folder in KERNELS, ENTRIES:
        os.makedirs(folder, exist_ok=True)
        for path in (f"{folder}/{name}" for name in os.listdir(folder)):
            if path not in files and os.path.isfile(path):
                os.remove(path)
    for path, data in files.items():
        if not os.path.exists(path):
            put(path, f"{path}.tmp", data)

    # Only a generation has an entry. For any other system the newest one boots.
    default = system if system in entries else generations()[-1][1]
    put("/boot/loader/loader.conf", "/boot/loader/loader.tmp", f"default {entries[default]}\n".encode())
    os.symlink(default, "/boot/default.new")
    os.replace("/boot/default.new", "/boot/default")


def install_or_exit(system):
    try:
        install(system)
    except OSError as error:
        sys.exit(f"{type(error).__name__}: {error}\nFailed to install bootloader")
