# shellcheck shell=bash
# The first thing a host reads, on the stdin of `bash -s`. It becomes root and waits for session.sh.
# The braces make bash read all of it first, so that what follows on stdin is sudo's alone.
#
# Reads: sudo's password and session.sh, on stdin. Owns: no file.
{
  printf '\n@login %s\n' "${SSH_CONNECTION-}"
  # shellcheck disable=SC2016
  loader='export LC_ALL=C; echo @root; read -r size && read -r -N "$size" text && eval "$text"'
  if ((EUID == 0)); then exec bash -c "$loader" honeyctl; fi
  exec sudo -k -S -p $'@password\n' -- bash -c "$loader" honeyctl
}
