# shellcheck shell=bash disable=SC2016
# The first thing a host reads, on the stdin of `bash -s`. It becomes root and waits for session.sh.
# The braces make bash read all of it first, so that what follows on stdin is the password alone.
#
# Reads: the variable `tool`, empty at a first try; the password and session.sh, on stdin. Owns: no file.
{
  printf '\n@login %s\n' "${SSH_CONNECTION-}"
  loader='export LC_ALL=C; echo @root; read -r size && read -r -N "$size" text && eval "$text"; exit 0'
  if ((EUID == 0)); then exec bash -c "$loader" honeyctl; fi

  # A shim over doas or run0 takes no password on stdin.
  has_sudo() {
    hash sudo 2>/dev/null && { [[ -u ${BASH_CMDS[sudo]} ]] || [[ $(sudo -V 2>&1 </dev/null) == [Ss]udo@(-rs|\ version)* ]]; }
  }

  # doas and run0 take a password only from a terminal, so they get one, and root's shell then opens our stdin.
  # They drop the environment, so what sudo would give is passed on.
  on_terminal() {
    local command said password from to
    printf -v command '%q ' "$tool" "$BASH" -c 'exec <"$1" && export "${@:2}" || exit; '"$loader" honeyctl "/proc/$$/fd/0" \
      "PATH=$PATH" "NIX_PATH=${NIX_PATH-}" "SUDO_USER=$(id -un)" "SUDO_UID=$UID"
    exec 3>&1 4>&2
    coproc LC_ALL=C SHELL=$BASH exec script -qec "exec $command >&3 2>&4 3>&- 4>&-" /dev/null
    exec {from}<&"${COPROC[0]}" {to}>&"${COPROC[1]}"
    while IFS= read -r -d : -u "$from" said; do
      if [[ $said == *[Pp]assword ]]; then
        printf '\n@password\n' >&2
        IFS= read -r -t 3600 password || exit
        # polkit drops what is typed just after its prompt shows.
        [[ $tool == doas ]] || sleep 0.3
        printf '%s\n' "$password" >&"$to"
      elif [[ $said =~ ([0-9]+)\.\ +([^$'\n']*\()?"$(id -un)"\)?$'\r'.*Choose\ identity ]]; then
        echo "${BASH_REMATCH[1]}" >&"$to"
      fi
    done
    exit
  }

  if [[ -z $tool ]]; then
    if hash doas 2>/dev/null; then tool=doas; elif hash run0 2>/dev/null; then tool=run0; fi
    if [[ -z $tool ]] || { has_sudo && ! { [[ $tool == doas ]] && doas -n true </dev/null &>/dev/null; }; }; then
      printf '\n@by sudo\n' >&2
      sudo=(sudo -k -S -p $'@password\n' -- bash -c "$loader" honeyctl)
      [[ $tool == doas ]] || exec "${sudo[@]}"
      # Only a sudo that turns the user down ends with 1.
      "${sudo[@]}"
      (($? == 1)) || exit
    fi
  fi
  printf '\n@by %s\n' "$tool" >&2
  on_terminal
}
