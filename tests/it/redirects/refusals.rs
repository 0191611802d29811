//! Rows that must not get into a map.

use honeyctl::redirects::{self, Options};

use super::{compiled_with, shown};

fn options(skip_invalid: bool) -> Options {
    Options { skip_invalid, own_hosts: vec!["example.org".into()], ..Options::default() }
}

/// The last row is refused and no other; skipped, it leaves the map that the others make.
#[track_caller]
fn refused(good: &str, rows: &[(&str, &str)]) {
    for (row, reason) in rows {
        let list = format!("{good}{row}\n");
        let Err(problems) = redirects::compile(list.as_bytes(), "list", &options(false)) else {
            panic!("accepted: {row}")
        };
        let [problem] = &problems.0[..] else { panic!("{problems}") };
        assert!(problem.line == Some(list.lines().count()) && problem.message.contains(reason), "{row}: {problem}");
        let others = list.trim_end().rsplit_once('\n').unwrap().0;
        assert_eq!(
            shown(&compiled_with(&list, &options(true))),
            shown(&compiled_with(others, &options(false))),
            "{row}"
        );
    }
}

#[test]
fn a_bad_row_of_a_table_is_named_with_its_reason() {
    let long = format!("/a,/{}", "é".repeat(1000));
    refused(
        "/good,/fine\n/also,/fine\n",
        &[
            ("/a#top,/b", "fragment"),
            ("/../a,/b", "above the root"),
            ("/a%00,/b", "control"),
            ("/a/*/b,/c", "*"),
            ("/a/:id,/b/:id", "placeholder"),
            ("^/a$,/b", "regex"),
            ("/a,/b/:splat", "source has none"),
            ("/a/*,https://example.org:splat", "bad host"),
            ("/a,//cdn.example.org/b", "host or a path"),
            ("/a,www.example.org/b", "host or a path"),
            ("/a,../b", "relative"),
            ("/a,mailto:me@example.org", "mailto"),
            ("/a,https://", "no host"),
            ("/a,N/A", "no address"),
            ("/a,/b,200", "status 200"),
            ("/a,,302", "no target"),
            (",/b", "no source"),
            ("/a,b,/c", "more cells"),
            ("\"/a,/b", "quote"),
            ("/good,/fine,302", "already goes"),
            ("/q?a=1&b=2,/x\n/q?b=2&A=1,/y", "already goes"),
            ("/About,/about\n/ABOUT,/x", "already goes"),
            (&long, "too long"),
        ],
    );
}

#[test]
fn a_loop_is_found_through_any_kind_of_rule() {
    refused(
        "/good,/fine\n",
        &[
            ("/a,/a#top", "itself"),
            ("/a,https://EXAMPLE.org:443/a", "itself"),
            ("http://www.example.org/a,https://www.example.org/a", "itself"),
            ("/a?p=1,/a?q=2&p=1", "itself"),
            ("/docs/*,/docs/v2/*", "/docs/v2/:splat, and so back to itself"),
            ("/docs/*,/docs/", "itself"),
            ("/a,/b,302\n/b,/A", "loop"),
            ("/a/*,/b/*,302\n/b/x,/a/x", "itself"),
            ("/a/*,/b/*\n/b/c/*,/a/c/*", "itself"),
            ("/About,/about\n/about,/About", "loop"),
        ],
    );
}

#[test]
fn netlify_features_that_nginx_maps_lack_are_refused() {
    let rows = [
        ("/* /index.html 200", "status 200"),
        ("/ /de 302 Language=de", "condition"),
        ("/s id=:id /p/:id", "placeholder"),
    ];
    refused("/good /fine\n/also /fine\n", &rows);
}

#[test]
fn a_bad_entry_of_a_map_is_named_with_its_reason() {
    refused(
        "/good /fine;\n/also /fine;\n",
        &[
            ("/a /b", "does not end in ;"),
            ("/a /b /c;", "not a map entry"),
            ("\"/a /b;", "quote"),
            ("include other.map;", "include"),
            ("default /home;", "every page"),
            ("/a /b$nothing;", "$nothing"),
            ("~^/a/(.*) /b/$2;", "$2"),
            ("~^/a/( /b;", "no valid regex"),
            ("~^/a\\?p=(\\d+) /b;", "without the query"),
            ("~^/old/(.*) /old/new/$1;", "itself"),
            ("/a javascript:$args;", "neither a path"),
        ],
    );
}

#[test]
fn a_mistyped_status_is_not_taken_for_a_note() {
    refused("/good,/fine,301\n", &[("/a,/b,3o2", "status 3o2"), ("/a,/b,999", "status 999")]);
}

#[test]
fn every_bad_row_is_reported_in_order() {
    let problems =
        redirects::compile(b"/a,/b\n/b,/a\n/c\n/ok,/fine\n/d,ftp://x\n", "list", &options(false)).unwrap_err();
    assert_eq!(problems.0.iter().map(|problem| problem.line.unwrap()).collect::<Vec<_>>(), [2, 3, 5]);
}
