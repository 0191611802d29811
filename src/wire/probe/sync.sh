# shellcheck shell=bash
# The probe's look at the synced folders. Only what honeyctl installed is read: a service may keep any amount beside it.
#
# Reads: the files in each part's manifest. Owns: $DIGESTS, which may be deleted at any time.

DIGESTS=/run/honeyctl-digests

probe_syncs() {
  local excluded
  while (($#)); do
    if [[ $1 != site-* ]]; then
      mapfile -t excluded <<<"$3"
      [[ ! -f $STATE/live/$1/record || -f $STATE/live/$1/manifest ]] || say unlisted "$2"
      own_paths "$2" "$STATE/live/$1" "${excluded[@]}" | sed -z "s|^|$2/|" | list_words | add_digests "$1" | say_bytes files
    fi
    shift 3
  done
}

# Lists the paths on stdin as list_files does, with no owners. In place of a digest, a file has the kind of its file
# system and a word that every write changes. A second write within the clock's tick would not, so a recent file has none.
list_words() {
  # shellcheck disable=SC2016
  xargs -0r sh -c 'exec find "$@" -maxdepth 0 -type l -printf "L%p\0%l\0" -o -type f -printf "M%m - - %p\0" \
    \( -cmin -0.04 -printf "\0" -o -printf "%F %D:%i:%s:%C@\0" \) -o ! -type d -printf "L%p\0\0"' list 2>/dev/null || true
}

# Puts a digest in place of each word, and reads only the files whose words are new to PART. FAT, network shares and
# FUSE may only pretend to have a ctime. find calls the kind unknown in a subvolume or an overlay's layer.
add_digests() {
  # shellcheck disable=SC2016
  KEPT=$DIGESTS/$1 awk '
    BEGIN {
      RS = ORS = "\0"
      hash = "xargs -0r sha256sum -z -- 2>/dev/null | sort -z"
      keep = "exec 2>/dev/null; mkdir -p \"${KEPT%/*}\"; cat >\"$KEPT.$$\" && mv \"$KEPT.$$\" \"$KEPT\" || rm -f \"$KEPT.$$\""
      PROCINFO[keep, "NONFATAL"] = 1
      while ((getline <ENVIRON["KEPT"]) > 0) known[$1] = $2
    }
    { print; record = $0; getline }
    record ~ /^L/ { print; next }
    {
      path = substr(record, index(record, "/"))
      word = $1 ~ /^(ext[234]|xfs|btrfs|zfs|f2fs|bcachefs|tmpfs|overlay|unknown)$/ ? $2 : ""
      if (word in known) {
        print (digests[word] = known[word]) "  " path
      } else {
        words[path] = word
        print path |& hash
      }
    }
    END {
      if (length(words) == 0) exit
      close(hash, "to")
      while ((hash |& getline line) > 0) {
        print line
        if ((word = words[substr(line, 67)]) != "") digests[word] = substr(line, 1, 64)
      }
      for (word in digests) print word, digests[word] | keep
    }'
}
