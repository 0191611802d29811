# shellcheck shell=bash
# Sorts the lines of a redirect map into the files that the site's nginx configuration includes.
#
# Reads: its arguments and the map that they name; no variable of the caller.
# Owns:  the function split_map, and the *.map files in the folder that it is given.

# split_map FILE DIR: a line marked `#honeyctl:NAME ` goes to DIR/NAME.map, any other to DIR/plain.map, which
# keeps FILE's line numbers for nginx's messages. Routes go to routes.map, and those for more than one path to
# wide-routes.map as well; these two exist only if they have lines. After a failure, DIR is not fit to install.
split_map() {
    [[ -d $2 ]] || mkdir -p -- "$2" || return
    rm -f -- "$2/routes.map" "$2/wide-routes.map" || return
    LC_ALL=C SPLIT_FILE=$1 SPLIT_DIR=$2 awk '
        # Whether a statement on this line opens with the word include, quoted or not.
        function includes(rest,    first, word) {
            for (first = 1; ; first = (word == ";")) {
                sub(/^[ \t]+/, "", rest)
                if (rest == "" || rest ~ /^#/) return 0
                match(rest, /^(;|"([^"\\]|\\.)*"|\047([^\047\\]|\\.)*\047|[^ \t;"\047][^ \t;]*)/)
                if (RLENGTH < 1) return 1
                word = substr(rest, 1, RLENGTH)
                rest = substr(rest, RLENGTH + 1)
                if (first && word ~ /^["\047]?include["\047]?$/) return 1
            }
        }
        function put(line,    name, space) {
            name = "plain"
            if (index(line, "#honeyctl:") == 1 && (space = index(line, " ")) && substr(line, 11, space - 11) in path) {
                name = substr(line, 11, space - 11)
                line = substr(line, space + 1)
            }
            number++
            if (index(line, "include") && includes(line)) {
                printf "%s:%d: a redirect map cannot include another file\n", ENVIRON["SPLIT_FILE"], number > "/dev/stderr"
                print "  help: put the entries of that file here instead" > "/dev/stderr"
                exit 1
            }
            # A copy of a route is for an nginx that reads the map whole.
            if (name == "plain" && line ~ /; # honeyctl:copy[ \t]*$/) line = ""
            print line > (path[name])
            if (name == "route") print line > (path["literal"])
            if (name != "plain") print "" > (path["plain"])
        }
        BEGIN {
            for (i = split("plain exact query query-paths splat", names, " "); i > 0; i--) {
                path[names[i]] = ENVIRON["SPLIT_DIR"] "/" names[i] ".map"
                printf "" > (path[names[i]])
            }
            path["literal"] = ENVIRON["SPLIT_DIR"] "/routes.map"
            path["route"] = ENVIRON["SPLIT_DIR"] "/wide-routes.map"
        }
        NR == 1 { sub(/^\357\273\277/, "") }
        # Most lines are plain ones.
        !/[#\r]/ && !index($0, "include") { number++; print > (path["plain"]); next }
        !index($0, "\r") { put($0); next }
        {
            sub(/\r$/, "")
            count = split($0, lines, "\r")
            if (count == 0) put("")
            for (i = 1; i <= count; i++) put(lines[i])
        }
    ' <"$1"
}
