"""Points /etc at a system's files, and removes those of the system before.

Usage: update-etc.py STATIC_FOLDER MODES_JSON
"""

import json
import os
import sys

MANAGED = "/etc/.clean"


def put(path, source, mode):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if mode == "symlink":
        os.symlink(source, path + ".tmp")
    else:
        with open(source, "rb") as original, open(path + ".tmp", "wb") as copy:
            os.fchmod(copy.fileno(), int(mode, 8))
            copy.write(original.read())
    os.replace(path + ".tmp", path)


with open(sys.argv[2]) as file:
    modes = json.load(file)

put("/etc/static", sys.argv[1], "symlink")
for name, mode in modes.items():
    put(f"/etc/{name}", f"/etc/static/{name}", mode)

with open(MANAGED, "a+") as managed:
    managed.seek(0)
    for name in managed.read().splitlines():
        if name not in modes and os.path.lexists(f"/etc/{name}"):
            print(f"removing obsolete file ‘/etc/{name}’...", file=sys.stderr)
            os.remove(f"/etc/{name}")
    managed.truncate(0)
    managed.writelines(f"{name}\n" for name in modes)
