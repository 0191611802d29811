# shellcheck shell=bash disable=SC2154
# Replaces a folder with an archive's content, as the login user. The braces make bash read all of this first.
#
# Reads: the variable `to`, and a tar archive on stdin, behind this script. Owns: the folder `to`.
{
  rm -rf -- "$to" && mkdir -- "$to" && tar -xpf - --no-same-owner -C "$to"
  exit
}
