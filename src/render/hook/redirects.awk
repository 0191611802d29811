# Turns the common rows of a _redirects file into a map, as `honeyctl redirects compile` would: from a path, with
# placeholders or a last *, to a path or URL. Any other row is named.
#
# Reads: stdin; WORKSTATION_CAN, which makes such a row an error. Owns: the file SAID.

function skip(why) { printf "_redirects:%d: %s, so this row is left out\n", NR, why > ENVIRON["SAID"] }

function leave_to_workstation() {
    if (ENVIRON["WORKSTATION_CAN"] == "") return skip("such a row is read only from a plain _redirects at the top of the source")
    printf "_redirects:%d: a plain push cannot read such a row: run honeyctl publish\n", NR > ENVIRON["SAID"]
    exit 1
}

# The regex for the request line's path. Sets names to the number of each placeholder's capture.
function regex(path,    parts, count, n, out, part, captures) {
    split("", names)
    count = split(substr(path, 2), parts, "/")
    for (n = 1; n <= count; n++) {
        part = parts[n]
        if (part == "*") {
            names["splat"] = ++captures
            return out "(?:/++|(?=[? ]))([^? ]*+)"
        }
        if (part == "") continue
        if (part ~ /^:/) {
            names[substr(part, 2)] = ++captures
            part = "([^/? ]+)"
        }
        gsub(/\./, "[.]", part)
        out = out "(?i:/|%2F)++" part
    }
    return out "/*+(?=[? ])"
}

function location(target,    out, name, fragment) {
    for (out = ""; match(target, /:[A-Za-z_][A-Za-z0-9_]*/); target = substr(target, RSTART + RLENGTH)) {
        name = substr(target, RSTART + 1, RLENGTH - 1)
        out = out substr(target, 1, RSTART - 1) (name in names ? "$" names[name] : ":" name)
    }
    out = out target
    if (match(out, /#/)) {
        fragment = substr(out, RSTART)
        out = substr(out, 1, RSTART - 1)
    }
    return out (index(out, "?") ? "" : "$is_args$args") fragment
}

# nginx refuses a key that comes twice, and a table of them all would grow with the list.
BEGIN { once = "sort -u --buffer-size 16M" }
NR == 1 { sub(/^\357\273\277/, "") }
{ sub(/\r$/, ""); sub(/(^|[ \t])#.*/, "") }
NF == 0 { next }
{
    status = NF > 2 ? $3 : 301
    yields = sub(/!$/, "", status) ? "" : "?"
    plain = $1
    sub(/\/\*?$/, "", plain)
    is_wide = $1 ~ /[:*]/
}
status == 200 { skip("rewrites and proxies (200) are not supported"); next }
NF < 2 || NF > 3 || length($0) > 500 || status !~ /^(30[12378]|404|410)$/ || $1 !~ /^\// || gsub(/:/, ":", plain) > 8 ||
    plain !~ /^(\/([A-Za-z0-9_~-][A-Za-z0-9._~-]*|\.well-known|:[A-Za-z_][A-Za-z0-9_]*))*$/ ||
    $2 !~ /^(\/|https?:\/\/)[A-Za-z0-9._~:\/?#@!&()+,=%-]*$/ { leave_to_workstation(); next }
status ~ /^3/ && ($2 == $1 || !is_wide && ($2 == plain || $2 == plain "/")) { skip("it goes back to itself"); next }
{
    pattern = regex($1)
    answer = status == 410 ? "" : status == 404 ? " " $2 : " " location($2)
    for (slash = 0; slash < 2 && !is_wide; slash++) {
        key = tolower(plain) (slash ? "/" : "")
        if (key != "") printf "#honeyctl:query-paths \"%s\" \"1\";\n", key | once
    }
    printf "#honeyctl:%s \"~^%s\" \"%s%s%s\";\n", is_wide ? "route" : "literal", pattern, yields, status, answer
}
END {
    fflush()
    if (key != "" && close(once)) exit 1
}
