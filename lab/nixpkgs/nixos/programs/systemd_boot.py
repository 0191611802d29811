"""Fills /boot as NixOS does for systemd-boot: kernels, an entry for each generation, then the menu."""

import hashlib
import json
import os

from generations import day, generations, read, run_installer, side_profiles, store_name

KERNELS, ENTRIES = "/boot/EFI/nixos", "/boot/loader/entries"


def put(path, temporary, data):
    # A full disk leaves the temporary file behind, and the menu's then blocks every later try.
    with open(temporary, "xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    os.rename(temporary, path)


def bootable(limit):
    """The title, generation number and link of everything that gets an entry."""
    for profile in [None, *side_profiles()]:
        title = f"NixOS [{profile}]" if profile else "NixOS"
        for number, link in generations(profile, limit):
            if os.path.exists(f"{link}/boot.json"):
                yield title, number, link
                for name in sorted(os.listdir(f"{link}/specialisation")):
                    yield f"{title} ({name})", number, f"{link}/specialisation/{name}"


def copy_of(path):
    return f"{KERNELS}/{store_name(path)}.efi"


def entry(title, number, link, spec):
    return "\n".join([
        f"title {title}",
        f"version Generation {number} {spec['label']}, built on {day(os.stat(link).st_ctime)}",
        f"linux {copy_of(spec['kernel']).removeprefix('/boot')}",
        f"initrd {copy_of(spec['initrd']).removeprefix('/boot')}",
        " ".join([f"options init={spec['init']}", *spec["kernelParams"]]),
        f"machine-id {read('/etc/machine-id').decode().strip()}",
        "sort-key nixos",
    ]).encode()


def remove_all_but(wanted):
    entries = [f"{ENTRIES}/{name}" for name in os.listdir(ENTRIES) if name.startswith("nixos-") and name.endswith(".conf")]
    for path in entries + [f"{KERNELS}/{name}" for name in os.listdir(KERNELS)]:
        if os.path.isfile(path) and (path not in wanted or path in entries and read(path) != wanted[path]):
            os.remove(path)


def fill(settings, system):
    # Each file's bytes, or the path to copy them from. An entry comes after its kernel.
    files, names, numbers = {}, {}, {}
    for title, number, link in bootable(settings["configurationLimit"]):
        spec = json.loads(read(f"{link}/boot.json"))["org.nixos.bootspec.v1"]
        text = entry(title, number, link, spec)
        name = f"nixos-{hashlib.sha256(text).hexdigest()}.conf"
        files |= {copy_of(spec[part]): spec[part] for part in ("kernel", "initrd")} | {f"{ENTRIES}/{name}": text}
        # Of several entries for one system, the last is the default, even that of a side profile.
        names[spec["toplevel"]], numbers[spec["toplevel"]] = name, (number, "(" not in title)
    if not files:
        raise OSError("no system generations found in /nix/var/nix/profiles")

    for folder in KERNELS, ENTRIES:
        os.makedirs(folder, exist_ok=True)
    remove_all_but(files)
    for path, content in files.items():
        if not os.path.exists(path):
            put(path, f"{path}{os.urandom(4).hex()}.tmp", read(content) if isinstance(content, str) else content)

    # For a system with no entry, the highest generation of any profile boots.
    timeout = "menu-force" if settings["timeout"] is None else settings["timeout"]
    menu = [f"timeout {timeout}", f"default {names.get(system, 'nixos-*')}", *["editor 0"] * (not settings["editor"]), "console-mode keep"]
    put("/boot/loader/loader.conf", "/boot/loader/loader.tmp", "".join(f"{line}\n" for line in menu).encode())
    return system if system in names else max(numbers, key=numbers.__getitem__)


def install(settings, system):
    if settings["container"]:
        return fill(settings, system)
    if not os.path.ismount("/boot"):
        raise OSError("efiSysMountPoint = '/boot' is not a mounted partition")
    try:
        return fill(settings, system)
    finally:
        os.spawnl(os.P_WAIT, "/usr/bin/sync", "sync", "--file-system", "/boot")


run_installer(install)
