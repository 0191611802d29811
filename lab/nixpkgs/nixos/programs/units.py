"""Works out what a switch asks of one service manager, and has it done."""

import os
import sys
from contextlib import contextmanager, suppress

from bus import Bus, BusError

SYSTEMD = ("org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager")
RUNNING = ("active", "activating")
# A change to one of these keys in [Unit] is no reason to touch a unit.
HARMLESS = """Description Documentation OnFailure OnSuccess OnFailureJobMode IgnoreOnIsolate StopWhenUnneeded
    RefuseManualStart RefuseManualStop AllowIsolate CollectMode SourcePath""".split()
RELOADABLE = {("Unit", "X-Reload-Triggers"), ("Service", "ExecReload")}


def say(text):
    print(text, file=sys.stderr, flush=True)


def listed(units):
    return ", ".join(sorted(units, key=str.lower))


def read_lines(path):
    if not os.path.isfile(path):
        return []
    with open(path) as file:
        return file.read().splitlines()


def remove(path):
    with suppress(FileNotFoundError):
        os.remove(path)


@contextmanager
def fatal(words):
    try:
        yield
    except BusError as error:
        sys.exit(f"Error: {words}\n\nCaused by:\n    {error}")


class Settings(dict):
    """A unit's values, by section and key."""

    def flag(self, section, key, default=False):
        values = self.get((section, key))
        return values[-1] in ("1", "yes", "true", "on") if values else default

    def refuses(self, verb):
        return self.flag("Unit", f"RefuseManual{verb}") or self.flag("Unit", "X-OnlyManualStart")


def settings_of(root, scope, unit):
    """None if the system at `root` lacks or masks the unit. Debian's own units count as part of every system."""
    name, _, kind = unit.rpartition(".")
    names = [unit, f"{name.split('@')[0]}@.{kind}"] if "@" in name else [unit]
    folder = f"{root}/etc/systemd/{scope}"
    paths = [f"{place}/{name}" for name in names for place in (folder, f"/usr/lib/systemd/{scope}")]
    main = next(filter(os.path.exists, paths), None)
    if not main or not os.path.isfile(main):
        return None
    lines = read_lines(main)
    for extra in filter(os.path.isdir, (f"{folder}/{name}.d" for name in reversed(names))):
        lines += [line for name in sorted(os.listdir(extra)) for line in read_lines(f"{extra}/{name}")]
    settings, section = Settings(), ""
    for line in lines:
        key, equals, value = line.partition("=")
        if line.startswith("["):
            section = line.strip("[]")
        elif equals and not line.startswith("#"):
            settings[section, key] = settings.get((section, key), []) + [value] if value else []
    return settings


def mounts_of(root):
    rows = (line.split() for line in read_lines(f"{root}/etc/fstab") if not line.startswith("#"))
    return {row[1]: ((row[0], row[2]), row[3]) for row in rows if len(row) > 3}


def mount_unit(path):
    plain = path.strip("/").replace("\\040", " ")
    escaped = (c if c.isalnum() or c in "_:/" or (c == "." and at) else f"\\x{ord(c):02x}" for at, c in enumerate(plain))
    return "".join(escaped).replace("/", "-") + ".mount"


class Manager:
    """The system's service manager or a user's."""

    def __init__(self, scope, runtime, old, new):
        self.scope, self.old, self.new = scope, old, new
        self.whose = "user " if scope == "user" else ""
        self.folder = f"{runtime}/nixos"
        with fatal("Failed to open dbus connection"):
            self.bus = Bus(f"{runtime}/bus" if self.whose else "/run/dbus/system_bus_socket")
        with fatal("Failed to subscribe to systemd dbus messages"):
            self.call("Subscribe")
            self.bus.listen("JobRemoved")
        # What an interrupted switch left undone falls to this one.
        self.todo = {verb: set(read_lines(f"{self.folder}/{verb}-list")) for verb in ("start", "restart", "reload")}
        self.todo["stop"] = set()
        self.skipped, self.unspoken = set(), set()
        self.refused, self.failed_jobs = False, []
        self.before = self.units()
        for unit, (state, _, _) in self.before.items():
            if state in RUNNING:
                self.plan(unit)

    def call(self, member, *strings):
        return self.bus.call(SYSTEMD, member, *strings)

    def get(self, path, interface, name):
        with fatal(f"Failed to get {name}"):
            return self.bus.get((SYSTEMD[0], path, f"org.freedesktop.systemd1.{interface}"), name)

    def units(self):
        """The state, substate and bus path of each unit that is not inactive."""
        with fatal("Failed to list systemd units"):
            rows = self.call("ListUnits")[0]
        return {row[0]: (row[3], row[4], row[6]) for row in rows if row[3] != "inactive" and not row[5]}

    def wanted(self, unit):
        return settings_of(self.new, self.scope, unit)

    def plan(self, unit):
        old, new = settings_of(self.old, self.scope, unit), self.wanted(unit)
        if old is None or (old == new and not unit.endswith(".target")):
            return
        if not self.get(self.before[unit][2], "Unit", "FragmentPath").startswith(("/etc/systemd/", "/usr/lib/systemd/")):
            return
        if new is None:
            if old.flag("Unit", "X-StopOnRemoval", True):
                self.todo["stop"].add(unit)
        elif unit.endswith(".target"):
            if not new.refuses("Start"):
                self.todo["start"].add(unit)
                self.unspoken.add(unit)
            if new.flag("Unit", "X-StopOnReconfiguration"):
                self.todo["stop"].add(unit)
        else:
            changed = {key for key in {*old, *new} if old.get(key) != new.get(key)} - {("Unit", key) for key in HARMLESS}
            if changed - RELOADABLE:
                self.plan_change(unit, new)
            elif changed & set(new) and unit not in self.todo["restart"]:
                self.todo["reload"].add(unit)

    def plan_change(self, unit, new, stopping_is_over=False):
        name, _, kind = unit.rpartition(".")
        if kind in ("path", "slice", "socket"):
            return
        if new.flag("Service", "X-ReloadIfChanged") and unit not in self.todo["restart"] | self.todo["stop"]:
            self.todo["reload"].add(unit)
        elif not new.flag("Service", "X-RestartIfChanged", True) or new.refuses("Stop"):
            self.skipped.add(unit)
        else:
            self.todo["reload"].discard(unit)
            if stopping_is_over or kind != "service" or not new.flag("Service", "X-StopIfChanged", True):
                self.todo["restart"].add(unit)
                return
            # A service with a socket is only stopped, and its next client starts it.
            sockets = " ".join(new.get(("Service", "Sockets"), [])).split() or [f"{name.split('@')[0]}.socket"]
            kept = {socket for socket in sockets if self.wanted(socket) is not None}
            self.todo["stop"] |= {unit} | (set(sockets) & set(self.before))
            self.todo["start"] |= kept & set(self.before)
            if not kept or new.flag("Service", "X-NotSocketActivated"):
                self.todo["start"].add(unit)

    def plan_mounts(self):
        """A new mount needs nothing here, since local-fs.target wants it."""
        new = mounts_of(self.new)
        for path, (source, options) in mounts_of(self.old).items():
            if path not in new:
                self.todo["stop"].add(mount_unit(path))
            elif new[path] != (source, options):
                self.todo["reload" if new[path][0] == source else "restart"].add(mount_unit(path))

    def plan_requests(self):
        """Takes up the restarts and reloads that activation scripts have asked for."""
        restarts, reloads = (f"{self.folder}/activation-{verb}-list" for verb in ("restart", "reload"))
        for unit in read_lines(restarts):
            if unit in self.before:
                self.plan_change(unit, self.wanted(unit) or Settings(), stopping_is_over=True)
            else:
                self.todo["start"].add(unit)
        self.todo["reload"] |= (set(read_lines(reloads)) & set(self.before)) - self.todo["restart"] - self.todo["stop"]
        remove(restarts)
        remove(reloads)
        self.save()

    def start_what_cannot_reload(self):
        now = self.units() if self.todo["reload"] else {}
        for unit in [unit for unit in self.todo["reload"] if unit not in now or now[unit][0] not in RUNNING]:
            self.todo["reload"].remove(unit)
            if (new := self.wanted(unit)) is not None and not new.flag("Unit", "RefuseManualStart"):
                self.todo["start"].add(unit)
        self.save()

    def save(self):
        os.makedirs(self.folder, exist_ok=True)
        for verb in "start", "restart", "reload":
            path = f"{self.folder}/{verb}-list"
            if self.todo[verb]:
                with open(path, "w") as file:
                    file.writelines(f"{unit}\n" for unit in self.todo[verb])
            else:
                remove(path)

    def announce(self, words, verb):
        if units := self.todo[verb] - self.unspoken:
            say(f"{words} the following {self.whose}units: {listed(units)}")

    def carry_out(self, verb):
        self.announce("stopping" if verb == "stop" else f"{verb}ing", verb)
        self.failed_jobs += self.run_jobs(verb, self.todo[verb])
        if verb != "stop":
            self.todo[verb] = set()
            self.save()

    def run_jobs(self, verb, units):
        """Queues a job for each unit, waits for them all, and returns those that went wrong."""
        jobs, failed = {}, []
        for unit in sorted(units, key=str.lower):
            try:
                jobs[self.call(f"{verb.title()}Unit", unit, "replace")[0]] = unit
            except BusError as error:
                if verb != "stop":
                    say(f"Failed to {verb} {self.whose and 'user unit '}{unit}: {error}")
                    self.refused = True
        while jobs:
            if not self.bus.signals:
                with fatal("Failed to process dbus messages while waiting for jobs"):
                    self.bus.receive()
                continue
            member, values = self.bus.signals.pop(0)
            if member == "JobRemoved" and jobs.pop(values[1], None) and values[3] in ("failed", "timeout", "dependency"):
                failed.append((verb, values[2]))
        return failed

    def load_new_units(self):
        with fatal("Failed to reset failed units"):
            self.call("ResetFailed")
        with fatal("Failed to process dbus messages"):
            self.call("Reload")

    def report_jobs(self):
        """Names the jobs that went wrong, and tells whether all went well."""
        for verb, unit in self.failed_jobs:
            say(f"Failed to {verb} {self.whose and 'user unit '}{unit}")
        return not self.failed_jobs and not self.refused
