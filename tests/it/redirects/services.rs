//! Lists from other services, which must answer here as they did there.

use honeyctl::redirects::{self, Options};

use super::site::{DOMAIN, compile, refuses, serve, warned_lines};

#[test]
#[ignore = "needs nginx: scripts/test"]
fn netlify_takes_the_first_match_with_either_slash_and_passes_the_query_on() {
    let list = "/one /1\n/two/ /2 302\n/two /never\n/wax/* /w/:splat\n/wax/late /never\n/own /x?v=1\n/team /team/ 301!\n\
                /n/:year/:slug /p/:slug/:year_:slug\n/s id=:id kind=bee /item/:id\n/out/* /:splat 308\n/café /c\n/bye /x 410\n\
                http://site0.example.org/plain https://site0.example.org/plain 301!\n";
    assert_eq!(warned_lines("_redirects", list), [3, 5]);
    serve("_redirects", list, &[]).expect(&[
        ("/one/?a=1&b", "301 /1?a=1&b"),
        ("/ONE", "404"),
        ("/two", "302 /2"),
        ("/wax", "301 /w/"),
        ("/waxy", "404"),
        ("/wax/late", "301 /w/late"),
        ("/own?q=1", "301 /x?v=1"),
        ("/team", "301 /team/"),
        ("/team/", "404"),
        ("/n/2020/a%20b/", "301 /p/a%20b/2020_a%20b"),
        ("/n/2020", "404"),
        ("/n/1/2/3", "404"),
        ("/s?kind=bee&id=7", "301 /item/7"),
        ("/s?kind=bee&id=7&more", "404"),
        ("/out//other.example.org", "308 /other.example.org"),
        ("/out/\\other.example.org", "308 /other.example.org"),
        ("/out/%0D%0AX:1", "308 /%0D%0AX:1"),
        ("/caf%c3%a9", "301 /c"),
        ("/bye/", "410"),
        ("/plain", "301 https://site0.example.org/plain"),
    ]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn netlify_hides_a_page_only_by_force_and_has_pages_for_a_404() {
    let list =
        "/a /x\n/b /x 301!\n/d/* /d/ 302\n/shut /de/404.html 404!\n/l/:lang/* /:lang/404.html 404\n/* /lost 404\n";
    let pages = ["index.html", "a.html", "b", "d/index.html", "d/e/index.html", "shut", "de/404.html", "lost.html"];
    let nginx = serve("_redirects", list, &pages);
    nginx.expect(&[("/", "200"), ("/b", "301 /x"), ("/d/", "200"), ("/d/e/", "200"), ("/d/f", "302 /d/")]);
    assert!(!nginx.get("/a").starts_with('3'));
    for (target, page) in [("/shut", "de/404.html"), ("/l/de/z", "de/404.html"), ("/z", "lost.html")] {
        let response = nginx.response(DOMAIN, target);
        assert!(response.starts_with("HTTP/1.1 404") && response.ends_with(page), "{response}");
    }
    let covered = redirects::covers(&compile("_redirects", list).map);
    assert!(covered.contains("/d/f") && !covered.hides("/d/e/") && covered.hides("/b") && !covered.contains("/z"));
}

#[test]
fn netlify_rows_that_cannot_be_kept_are_named() {
    let list = "/* /index.html 200\n/ /de 302 Language=de\n/a/*/b /c\n/d /e/:id\n/f\n/g/* https://example.org:splat\n\
                /h /i\n/i /h\n/j/* /j/k/:splat 301!\n";
    let expected = [
        (1, "200"),
        (2, "condition"),
        (3, "*"),
        (4, "placeholder"),
        (5, "no target"),
        (6, "host"),
        (8, "loop"),
        (9, "loop"),
    ];
    refuses("_redirects", list, &expected);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn netlify_toml_means_what_its_lines_would() {
    let list = "[build]\ncommand = 'make'\n\n[[redirects]]\nfrom = '/a'\nto = '/x'\n\n[[redirects]]\nfrom = '/b'\nto = '/p/:id'\n\
                status = 302\nforce = true\nquery = { id = ':id' }\n\n[[headers]]\nfor = '/*'\n";
    serve("netlify.toml", list, &["a", "b"]).expect(&[("/a", "200"), ("/a/?q", "301 /x?q"), ("/b?id=4", "302 /p/4")]);
    let bad = "[[redirects]]\nfrom = '/a'\nto = '/x'\nconditions = { Role = ['x'] }\n[[redirects]]\nform = '/b'\n";
    refuses("-", bad, &[(1, "condition"), (5, "form")]);
    refuses("netlify.toml", "[build]\n[[redirects]\n", &[(2, "no valid")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn cloudflare_obeys_its_switches_and_prefers_the_longest_path() {
    let list = "site0.example.org/a,https://example.org/x?v=1\nsite0.example.org/q,https://example.org/x?v=1,302,true\n\
                site0.example.org/d,https://example.org/e/,308,,,TRUE,TRUE\nsite0.example.org/d/f/,https://example.org/g,,,,TRUE,\n\
                https://site0.example.org/all,https://example.org/y,301,FALSE,TRUE\nsite0.example.org/s*,https://example.org/z\n";
    let nginx = serve("bulk.csv", list, &[]);
    nginx.expect(&[
        ("/a?b", "301 https://example.org/x?v=1"),
        ("/a/", "404"),
        ("/q?b", "302 https://example.org/x?b"),
        ("/d", "308 https://example.org/e/"),
        ("/d/h/i", "308 https://example.org/e/h/i"),
        ("/dh", "404"),
        ("/d/f/h", "301 https://example.org/g"),
        ("/s*", "301 https://example.org/z"),
        ("/so", "404"),
    ]);
    let answers = ["/all", "/a"].map(|target| nginx.get_at("a.site0.example.org", target));
    assert_eq!(answers, ["301 https://example.org/y", "404"]);
    assert_eq!(nginx.get_at("www.example.org", "/all"), "404");
    refuses("bulk.csv", &format!("{list}site0.example.org/m,https://example.org/,301,maybe\n"), &[(7, "no bulk")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn the_wordpress_csv_has_regexes_and_disabled_rows() {
    let list = "source,target,regex,code,type,hits,title,status\n/a/,/x/,0,301,url,3,,active\n/off,/x/,0,301,url,0,,disabled\n\
                \"^/t/(\\d{1,4})$\",/n/$1,1,302,url,0,,active\n^/old/,/new/,1,301,url,0,,active\n/g,,0,410,error,0,,active\n\
                /?p=5,/five/,0,301,url,0,,active\n/cat/(.*),/c/$1,1,303,url,0,,active\n^/v\\?id=(\\d+),/w/$1,1,301,url,0,,active\n";
    serve("export.csv", list, &[]).expect(&[
        ("/A", "301 /x/"),
        ("/off", "404"),
        ("/t/12", "302 /n/12"),
        ("/old/a?b", "301 /new/a?b"),
        ("/g", "410"),
        ("/?p=5", "301 /five/"),
        ("/cat/b", "303 /c/b"),
        ("/de/cat/b", "303 /de/c/b"),
        ("/v?id=3", "301 /w/3"),
    ]);
    let bad = "source,target,regex,code,type\n/a,/unknown,0,301,url\n/b,/x,0,200,pass\n/(,/x,1,301,url\n";
    refuses("export.csv", bad, &[(2, "condition"), (3, "pass"), (4, "no valid regex")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn the_wordpress_json_has_flags_positions_and_groups() {
    let entry = |url: &str, to: &str, flags: &str, more: &str| {
        format!(
            r#"{{"url": "{url}", "action_type": "url", "action_code": 301, "action_data": {{"url": "{to}"}},
                "match_data": {{"source": {{{flags}}}}}, {more}}}"#
        )
    };
    let entries = [
        entry("/a", "/late", "", r#""position": 2"#),
        entry("/a", "/x", "", r#""position": 1"#),
        entry("/b", "/x", r#""flag_query": "pass", "flag_case": true, "flag_trailing": true"#, r#""group_id": 1"#),
        entry("/c", "/x", "", r#""group_id": 2"#),
        entry("/d", "/x", "", r#""enabled": false"#),
    ];
    let list = format!(r#"{{"groups": [{{"id": 2, "enabled": false}}], "redirects": [{}]}}"#, entries.join(",\n"));
    let nginx = serve("export.json", &list, &[]);
    nginx.expect(&[("/a", "301 /x"), ("/B/?q", "301 /x?q")]);
    nginx.expect(&["/a?q", "/a/", "/A", "/c", "/d"].map(|target| (target, "404")));
    refuses("export.json", &list.replace(r#""group_id": 1"#, r#""match_type": "login""#), &[(5, "condition")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn vercel_has_parameters_and_its_own_statuses() {
    let list = r#"{"cleanUrls": true, "redirects": [
        {"source": "/:all*", "destination": "https://site0.example.org/:all*", "has": [{"type": "host", "value": "www.example.org"}]},
        {"source": "/a", "destination": "/x?v=1"},
        {"source": "/b/:slug", "destination": "/n/:slug", "permanent": false},
        {"source": "/c/:rest*", "destination": "/d/:rest*", "statusCode": 301},
        {"source": "/e/:id(\\d{1,})/:tab?", "destination": "/f/:id"},
        {"source": "/g/(.*)", "destination": "https://example.org/$1"},
        {"source": "/h/:path((?!keep/).*)", "destination": "/i/:path"},
        {"source": "/j.html{/}?", "destination": "/x"}
    ]}"#;
    assert_eq!(warned_lines("vercel.json", list), [1]);
    let nginx = serve("vercel.json", list, &["a"]);
    nginx.expect(&[
        ("/a", "308 /x?v=1"),
        ("/a?q", "308 /x?v=1&q"),
        ("/b/p%20q?r", "307 /n/p%20q?r"),
        ("/b/p/q", "404"),
        ("/c", "301 /d/"),
        ("/c/p/q", "301 /d/p/q"),
        ("/e/12", "308 /f/12"),
        ("/e/12/t", "308 /f/12"),
        ("/e/no", "404"),
        ("/g/p/q?r", "308 https://example.org/p/q?r"),
        ("/h/p", "308 /i/p"),
        ("/h/keep/p", "404"),
        ("/j.html/", "308 /x"),
    ]);
    assert_eq!(nginx.get_at("www.example.org", "/p/q"), "308 https://site0.example.org/p/q");
    let bad = r#"{"redirects": [
        {"source": "/a", "destination": "/x", "has": [{"type": "cookie", "key": "k"}]},
        {"source": "/b/*", "destination": "/x"},
        {"source": "/c"}]}"#;
    refuses("vercel.json", bad, &[(2, "condition"), (3, "stray *"), (4, "destination")]);
    refuses("vercel.json", "{\n\"redirects\": [,]}", &[(2, "no JSON")]);
}

const HTACCESS: &str = r#"DirectoryIndex start.html
Redirect /a /x
redirect 301 "/two words" https://example.org/y?v=1
RedirectPermanent /d/ /e/
Redirect seeother /both /alias
Redirect 410 /g
RedirectMatch permanent (?i)^/m/([^/]+)\.php$ \
    /n/$1
RedirectMatch ^(/r/.*)\.htm$ $1.html
<IfModule mod_rewrite.c>
RewriteEngine on
RewriteBase /base/
RewriteRule ^both$ /rewrite [R=308,L]
RewriteRule ^/?q/(.*)$ to/$1?v=1 [NC,QSA,R,L]
RewriteRule ^café$ /c? [R=301,L]
RewriteRule \.bak$ - [G]
</IfModule>
"#;

#[test]
#[ignore = "needs nginx: scripts/test"]
fn htaccess_matches_whole_segments_and_tries_rewrite_rules_first() {
    serve("old.conf", HTACCESS, &["a"]).expect(&[
        ("/a?q", "302 /x?q"),
        ("/a/b%20c", "302 /x/b%20c"),
        ("/ab", "404"),
        ("/A", "404"),
        ("/two%20words?q", "301 https://example.org/y?v=1"),
        ("/d", "404"),
        ("/d/f", "301 /e/f"),
        ("/both", "308 /rewrite"),
        ("/both/", "303 /alias/"),
        ("/g/h", "410"),
        ("/M/p.php?q", "301 /n/p?q"),
        ("/m/p?q.php", "404"),
        ("/r/s.htm", "302 /r/s.html"),
        ("/Q/p?r", "302 /base/to/p?v=1&r"),
        ("/caf%C3%A9?q", "301 /c"),
        ("/x/y.bak", "410"),
    ]);
}

#[test]
fn htaccess_lines_that_cannot_be_kept_are_named() {
    let list = "RewriteEngine On\nRewriteCond %{HTTPS} off\nRewriteRule ^a$ /x [R]\nRewriteRule ^b$ index.php [L]\n\
                RewriteRule ^c$ /x%{REQUEST_URI} [R]\nRewriteRule ^d$ /x [P]\n<If \"true\">\nRedirect /e /x\n</If>\n\
                Redirect /f?p=1 /x\nRedirect 301 /g\nRedirect /h /h/i\nRedirectMatch ^/j /$2\nRedirect /fine /x\n";
    let expected = [
        (3, "condition"),
        (4, "rewrite"),
        (5, "variable"),
        (6, "flag p"),
        (8, "condition"),
        (10, "never matches"),
        (11, "a target"),
        (12, "loop"),
        (13, "capture"),
    ];
    refuses(".htaccess", list, &expected);
    assert_eq!(warned_lines(".htaccess", "# off\nRewriteRule ^a$ /x [R]\n"), [2]);
}

#[test]
fn suggested_rows_can_be_appended_to_any_of_them_and_beat_a_catch_all() {
    for (name, list) in [
        ("_redirects", "/* /404.html 404"),
        ("vercel.json", r#"{"redirects": []}"#),
        ("netlify.toml", "[[redirects]]\nfrom = '/*'\nto = '/404.html'\nstatus = 404"),
        (".htaccess", HTACCESS),
        ("bulk.csv", "site0.example.org/a,https://example.org/x"),
        ("export.csv", "source,target,regex,code"),
    ] {
        let list = format!("{list}\n/dead,/live,301,# suggested: score 0.90\n# no page is close to /z\n");
        assert!(redirects::covers(&compile(name, &list).map).hides("/dead"), "{name}");
    }
}

#[test]
fn our_csv_has_an_options_column_only_where_it_needs_one() {
    let csv = |name, list: &str| {
        String::from_utf8(redirects::to_csv(list.as_bytes(), name, &Options::default()).unwrap().map)
    };
    assert_eq!(
        csv("list", "/a /x,y\n/B /b\n/c/* 410").unwrap(),
        "source,target,status\n/a,\"/x,y\",301\n/B,/b,301\n/c/*,,410\n"
    );
    let ordered = "source,target,status,options\n/a/:id,/x/:id,302,in-order either-slash exact-case keep-query\n";
    assert_eq!(csv("_redirects", "/a/:id /x/:id 302!").unwrap(), ordered);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn an_nginx_map_survives_the_way_through_our_csv() {
    let map = "~^/p/(.+) /q/$1;\n~^/Only$ /x;\n/h https://$host/x;\n/k /x$is_args$args;\n";
    serve("list", map, &[]).expect(&[("/p/a", "301 /q/a"), ("/only", "404"), ("/k?q", "301 /x?q")]);
}
