# Works out what turns the links to the live build's files into a copy of the working folder, and prints the new
# build's list of files. Every record ends with a NUL, and a KIND is d, l, f, or x for a file that can be run.
#
# Reads, in the folder $WORK:
#   recorded  the live build's list, if there is one: DIGEST KIND WORD PATH, where WORD stands for the file that it was taken from
#   there     what survey_build in common.sh says of the live build
#   wanted    KIND WORD PATH, for the working folder
# Writes there: `gone` and `new`, the paths to remove and then to copy.

function path_after(words) {
  return substr($0, length($1 $2) + (words == 3 ? length($3) + 4 : 3))
}

BEGIN {
  RS = ORS = "\0"
  work = ENVIRON["WORK"]
  hash = "xargs -0r sha256sum -z -- >\"$WORK/digests\""
  printf "" >(work "/gone")
  printf "" >(work "/new")
  printf "" | hash

  while ((getline <(work "/recorded")) > 0) {
    path = path_after(3)
    held[path] = digest[path] = $1
    word[path] = $3
  }
  while ((getline <(work "/there")) > 0) {
    if (substr($0, 2, 1) == " ") there[substr($0, 3)] = substr($0, 1, 1)
    else held[substr($0, 67)] = substr($0, 1, 64)
  }
  while ((getline <(work "/wanted")) > 0) {
    paths[++count] = path = path_after(2)
    kinds[count] = $1
    words[count] = $2
    if ($2 != "-" && $2 "" != word[path] "") print path | hash
  }
  if (close(hash)) exit 1
  while ((getline <(work "/digests")) > 0) digest[substr($0, 67)] = substr($0, 1, 64)

  for (n = 1; n <= count; n++) {
    path = paths[n]
    is_file = words[n] != "-"
    if (is_file) print digest[path], kinds[n], words[n], path
    was = path in there ? there[path] : ""
    same = was == kinds[n] && was != "l" && (!is_file || held[path] "" == digest[path] "")
    if (!same) print path >(work "/new")
    # A folder with another mode stays, with all that it holds, and the copy mends its mode.
    if (same || was kinds[n] == "Dd") delete there[path]
  }
  for (path in there) print path >(work "/gone")
}
