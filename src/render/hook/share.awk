# Works out what turns the links to the live build's files into a copy of the working folder, and prints the new
# build's list of files. Every record ends with a NUL, and a KIND is d, l, f, or x for a file that can be run.
#
# Reads, in the folder $WORK:
#   recorded  the live build's list, if there is one: DIGEST KIND WORD PATH. WORD stands for the file that it was taken from
#   there     what survey_build in common.sh says of the live build
#   wanted    KIND WORD PATH, for the working folder
# Writes there: `gone` and `new`, the paths to remove and then to copy.

function path_of(record) {
  return substr(record, index(record, " ./") + 1)
}

BEGIN {
  RS = ORS = "\0"
  work = ENVIRON["WORK"]
  hash = "xargs -0r sha256sum -z -- >\"$WORK/digests\""
  printf "" >(work "/gone")
  printf "" >(work "/new")
  printf "" | hash

  while ((getline line <(work "/recorded")) > 0) recorded[substr(line, 66)] = substr(line, 1, 64)
  while ((getline line <(work "/there")) > 0) {
    if (substr(line, 2, 1) == " ") there[line]
    else held[substr(line, 67)] = substr(line, 1, 64)
  }

  # Most files are settled here: nothing has written to them, nor to their copies.
  while ((getline line <(work "/wanted")) > 0) {
    path = path_of(line)
    entry = substr(line, 1, 2) path
    if (line in recorded && entry in there && !(path in held)) {
      print recorded[line], line
      delete recorded[line]
      delete there[entry]
    } else if (entry ~ /^[fx]/) {
      doubted[++count] = line
      print path | hash
    } else if (entry ~ /^d/ && entry in there) {
      delete there[entry]
    } else {
      print path >(work "/new")
      # A folder with another mode stays, with all that it holds, and the copy mends its mode.
      if (entry ~ /^d/) delete there["D " path]
    }
  }
  if (close(hash)) exit 1

  # For the others, their content decides.
  for (line in recorded) if (!(path_of(line) in held)) held[path_of(line)] = recorded[line]
  while ((getline line <(work "/digests")) > 0) digest[substr(line, 67)] = substr(line, 1, 64)
  for (n = 1; n <= count; n++) {
    path = path_of(doubted[n])
    entry = substr(doubted[n], 1, 2) path
    print digest[path], doubted[n]
    if (entry in there && held[path] == digest[path]) delete there[entry]
    else print path >(work "/new")
  }
  for (entry in there) print substr(entry, 3) >(work "/gone")
}
