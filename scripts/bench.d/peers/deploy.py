"""The benchmark's job for pyinfra: a hook, 13 scripts, and a configuration through sudo."""

from os import environ

from pyinfra.operations import files

files.put(src=environ["HOOK"], dest="/home/ops/pyinfra/post-receive", mode="755")
files.sync(src=environ["SCRIPTS"], dest="/home/ops/pyinfra/scripts", delete=True)
files.put(
    src=environ["CONFIGURATION"],
    dest="/etc/pyinfra/configuration.nix",
    _sudo=True,
    _sudo_password=environ["HONEYCTL_SUDO_PASSWORD"],
)
