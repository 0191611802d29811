"""What both boot loaders' installers start from: their settings, and the profiles with their generations."""

import json
import os
import sys
import time

MAIN_PROFILE = "/nix/var/nix/profiles/system"
SIDE_PROFILES = "/nix/var/nix/profiles/system-profiles"


def read(path):
    with open(path, "rb") as file:
        return file.read()


def side_profiles():
    names = os.listdir(SIDE_PROFILES) if os.path.isdir(SIDE_PROFILES) else []
    return sorted(name for name in names if not name.endswith("-link"))


def generations(side_profile, limit):
    """The numbers and links of a profile's newest generations, oldest first. No name means the system's own."""
    folder, stem = os.path.split(f"{SIDE_PROFILES}/{side_profile}" if side_profile else MAIN_PROFILE)
    middles = (name[len(stem) + 1:-5] for name in os.listdir(folder) if name.startswith(f"{stem}-") and name.endswith("-link"))
    numbers = sorted(int(middle) for middle in middles if middle.isdigit())
    return [(number, f"{folder}/{stem}-{number}-link") for number in numbers[-(limit or 0):]]


def store_name(path):
    """A file of the store under one flat name."""
    return os.path.realpath(path).removeprefix("/nix/store/").replace("/", "-")


def day(seconds):
    return time.strftime("%F", time.localtime(seconds))


def run_installer(install):
    """Calls install(settings, system) from the command line. It returns the system that it made the default."""
    settings = json.loads(read(sys.argv[1]))
    try:
        if os.path.exists("/lab/broken-boot-loader"):
            raise OSError("the boot loader is broken")
        default = install(settings, sys.argv[2])
        # A container has no loader to read the menu.
        if settings["container"]:
            os.symlink(default, "/boot/default.new")
            os.replace("/boot/default.new", "/boot/default")
    except OSError as error:
        sys.exit(f"{type(error).__name__}: {error}")
