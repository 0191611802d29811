# Turns a _headers file of Netlify or Cloudflare Pages into nginx text. Every block that matches a request applies.
# A header that nginx's own settings give is left as they give it, and an answer that is left with no Cache-Control
# must be revalidated.
#
# Reads: stdin; DOMAIN and its digest ID. Owns: header-maps.conf, headers.conf and types.conf in FOLDER; the file SAID.

function say(text) { printf "_headers:%d: %s\n", NR, text > ENVIRON["SAID"] }

function quoted(text) { gsub(/[\\"]/, "\\\\&", text); return "\"" text "\"" }

# The regex for a path or host, where SEGMENT is what a placeholder matches. Adds its placeholders to `names`.
function regex(text, segment, is_raw,    out, c) {
    for (out = ""; text != ""; text = substr(text, RLENGTH + 1)) {
        if (match(text, /^:[A-Za-z][A-Za-z0-9_]*/)) {
            names[blocks, substr(text, 2, RLENGTH - 1)] = ++captures
            out = out "(" segment ")"
        } else if (match(text, /^%[0-9A-Fa-f][0-9A-Fa-f]/)) {
            out = out (is_raw ? "(?i:" substr(text, 1, 3) ")" : "\\x" substr(text, 2, 2))
        } else {
            c = substr(text, 1, RLENGTH = 1)
            if (c == "*") {
                names[blocks, "splat"] = ++captures
                out = out (is_raw ? "([^?]*)" : "(.*)")
            } else if (c ~ /[A-Za-z0-9_\/-]/) out = out c
            else if (is_raw) out = out sprintf("(?:\\x%02X|(?i:%%%02X))", code[c], code[c])
            else out = out sprintf("\\x%02X", code[c])
        }
    }
    return out
}

function open_block(address,    host, path) {
    blocks++
    host = "*"
    path = address
    if (match(address, /^https?:\/\/[^\/]*/)) {
        host = tolower(substr(address, 1, RLENGTH))
        path = substr(address, RLENGTH + 1)
        sub(/^https?:\/\//, "", host)
    }
    sub(/\/$/, "", path)
    decoded[blocks] = host == "*" ? "^" regex(path, "[^/]+", 0) "$" : ""
    captures = 0
    host = host == "*" ? "[^/]*" : regex(host, "[^./]+", 1)
    matches[blocks] = "~^[^|]*\\|\\|" server " " host regex(path, "[^/?]+", 1) "/?(?:\\?|$)"
}

# A value as nginx reads it in a map, with the block's placeholders filled in.
function filled(text,    out, name) {
    gsub(/\$/, "${" id "_d}", text)
    for (out = ""; match(text, /:[A-Za-z][A-Za-z0-9_]*/); text = substr(text, RSTART + RLENGTH)) {
        name = substr(text, RSTART + 1, RLENGTH - 1)
        out = out substr(text, 1, RSTART - 1) ((blocks, name) in names && names[blocks, name] < 10 ? "$" names[blocks, name] : ":" name)
    }
    return out text
}

function add(name, value,    key) {
    key = tolower(name)
    if (key == "basic-auth") {
        say("Basic-Auth is not supported, and the pages would be open to all: use basicAuthFile in the site's virtual host")
        failed = 1
    } else if (key ~ /^(connection|content-length|content-range|date|etag|last-modified|server|transfer-encoding)$/) {
        say(name " is nginx's to set, so this line is left out")
    } else if (length(value) > 3000 || value ~ /[\001-\010\012-\037\177]/) {
        say("this value is too long or holds a control character, so it is left out")
    } else if (key != "content-type") {
        block[++count] = blocks
        header[count] = name
        values[count] = filled(value)
    } else if (decoded[blocks] == "" || value ~ /\$/) {
        say("Content-Type needs a plain value, in a block for a path, so this line is left out")
    } else {
        # The first location that matches wins, so the later block goes first.
        types = "location ~ " quoted("^(?!.*/[.](?!well-known/))" decoded[blocks]) " { types { } default_type " quoted(value) \
            "; try_files $uri $uri.html $uri/ =404; }\n" types
    }
}

BEGIN {
    for (n = 1; n < 256; n++) code[sprintf("%c", n)] = n
    id = "h" substr(ENVIRON["ID"], 1, 8)
    server = regex(ENVIRON["DOMAIN"], "", 0)
}
NR == 1 { sub(/^\357\273\277/, "") }
{ gsub(/^[ \t]+|[ \t\r]+$/, "") }
/^(#|$)/ { next }
/^(\/|\*|https?:\/\/)/ {
    is_open = length($0) <= 200
    if (is_open) open_block($0)
    else say("this path is too long, so its block is left out")
    next
}
!is_open { say("this line is under no path, so it is left out"); next }
/^! *[A-Za-z0-9-]+$/ {
    sub(/^! */, "")
    removes[blocks, tolower($0)] = 1
    next
}
match($0, /^[A-Za-z0-9-]+[ \t]*:[ \t]*/) {
    value = substr($0, RLENGTH + 1)
    sub(/[ \t]*:.*/, "")
    add($0, value)
    next
}
{ say("this is neither a path nor `Name: value`, so it is left out") }

# Opens the map for header NAME, which is empty where nginx's own settings add that header, sooner or later.
# nginx works a variable out once a request, so $sent_http_NAME does not see what these maps add.
function open_map(name, variable, more,    sent) {
    sent = name
    gsub(/-/, "_", sent)
    print "map \"$honeyctl_later|$sent_http_" sent more "\" $" variable " {\n  \"~*^[^|]* " name " \" \"\";" > maps
}

END {
    if (failed) exit 1
    maps = ENVIRON["FOLDER"] "/header-maps.conf"
    lines = ENVIRON["FOLDER"] "/headers.conf"
    if (count) print "geo $" id "_d { default \"$\"; }" > maps
    for (n = 1; n <= count; n++) {
        key = tolower(header[n])
        open_map(key, id "_" n, "|$server_name $host$request_uri")
        for (later = block[n] + 1; later <= blocks; later++) {
            if ((later, key) in removes) print "  " quoted(matches[later]) " \"\";" > maps
        }
        print "  " quoted(matches[block[n]]) " " quoted(values[n]) ";\n}" > maps
        print "add_header " header[n] " $" id "_" n " always;" > lines
        if (key == "cache-control") given = given "${" id "_" n "}"
    }
    open_map("cache-control", id "_0", given "|$server_name")
    print "  " quoted("~^[^|]*\\|\\|" server "$") " no-cache;\n}" > maps
    print "add_header Cache-Control $" id "_0 always;" > lines
    if (types != "") printf "%s", types > (ENVIRON["FOLDER"] "/types.conf")
}
