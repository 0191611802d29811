"""Makes /etc/passwd, /etc/group and /etc/shadow match a system's users.

Usage: update-users.py WANTED_JSON
"""

import json
import os
import sys

# Every id ever handed out, so that a user who comes back owns the same files.
STATE = "/var/lib/nixos/ids.json"


def read(path):
    with open(path) as file:
        return file.read()


def write(path, text, mode=0o644):
    with open(path + ".tmp", "w") as file:
        os.fchmod(file.fileno(), mode)
        file.write(text)
    os.replace(path + ".tmp", path)


def read_table(path):
    return {line.split(":")[0]: line.split(":") for line in read(path).splitlines()}


def write_table(path, table, mode=0o644):
    write(path, "".join(":".join(row) + "\n" for row in table.values()), mode)


def choose_id(name, asked, table, known, candidates):
    if name in table:
        known[name] = int(table[name][2])
    elif asked is not None:
        known[name] = asked
    elif name not in known:
        taken = {int(row[2]) for row in table.values()} | set(known.values())
        taken |= {user["uid"] for user in wanted["users"].values()}
        known[name] = next(n for n in candidates if n not in taken)
    return str(known[name])


def hashed(plain):
    import subprocess

    return subprocess.check_output(["/usr/bin/openssl", "passwd", "-6", "-stdin"], input=plain + "\n", text=True).strip()


def declared_password(user, is_new):
    """The strongest of the user's password options, or the mark of a locked account."""
    if path := user["hashedPasswordFile"]:
        if os.path.exists(path):
            return read(path).removesuffix("\n")
        print(f"warning: password file ‘{path}’ does not exist", file=sys.stderr)
    elif user["password"] is not None:
        return hashed(user["password"])
    if user["hashedPassword"] is not None:
        return user["hashedPassword"]
    if is_new and user["initialPassword"] is not None:
        return hashed(user["initialPassword"])
    if is_new and user["initialHashedPassword"] is not None:
        return user["initialHashedPassword"]
    return "!"


wanted = json.loads(read(sys.argv[1]))
state = json.loads(read(STATE)) if os.path.exists(STATE) else {"uids": {}, "gids": {}}
passwd, groups, shadow = (read_table(f"/etc/{name}") for name in ("passwd", "group", "shadow"))
debian_users, debian_groups = (read(f"/lab/debian-{kind}").split() for kind in ("users", "groups"))
system_ids = range(990, 400, -1)

for name in list(passwd):
    managed = name in state["uids"] or not wanted["mutableUsers"]
    if managed and name not in wanted["users"] and name not in debian_users:
        print(f"removing user ‘{name}’", file=sys.stderr)
        del passwd[name]
        shadow.pop(name, None)
for name in list(groups):
    managed = name in state["gids"] or not wanted["mutableUsers"]
    if managed and name not in wanted["groups"] and name not in debian_groups:
        print(f"removing group ‘{name}’", file=sys.stderr)
        del groups[name]

for name, group in wanted["groups"].items():
    gid = choose_id(name, group["gid"], groups, state["gids"], system_ids)
    members = set(group["members"])
    if wanted["mutableUsers"] and name in groups:
        members |= set(groups[name][3].split(",")) - set(wanted["users"]) - set(state["uids"]) - {""}
    groups[name] = [name, "x", gid, ",".join(sorted(members))]

for name, user in wanted["users"].items():
    password = declared_password(user, name not in passwd)
    if name not in shadow:
        shadow[name] = [name, password, "1", "", "", "", "", "", ""]
    elif not wanted["mutableUsers"]:
        shadow[name][1] = password
    uid = choose_id(name, user["uid"], passwd, state["uids"], range(1000, 30000) if user["isNormalUser"] else system_ids)
    if user["group"] not in groups:
        print(f"warning: user ‘{name}’ has unknown group ‘{user['group']}’", file=sys.stderr)
    gid = groups.get(user["group"], groups["nogroup"])[2]
    passwd[name] = [name, "x", uid, gid, user["description"], user["home"], user["shell"]]
    if user["createHome"]:
        os.makedirs(user["home"], exist_ok=True)
        os.chown(user["home"], int(uid), int(gid))
        os.chmod(user["home"], int(user["homeMode"], 8))

os.makedirs(os.path.dirname(STATE), exist_ok=True)
write(STATE, json.dumps(state))
write_table("/etc/group", groups)
write_table("/etc/passwd", passwd)
write_table("/etc/shadow", shadow, 0o640)
os.chown("/etc/shadow", 0, int(groups["shadow"][2]))
