//! Sources that name a host.

use honeyctl::redirects::{self, Options};

use super::site::{compile, refuses, serve, warned_lines};
use super::{compiled, shown};

#[test]
#[ignore = "needs nginx: scripts/test"]
fn a_rule_for_an_alias_applies_to_that_name_alone() {
    let list = "/a,/x\nhttps://WWW.example.org/*,https://site0.example.org/:splat\nhttp://www.example.org:8080/a,/y,302\n\
                https://site0.example.org/b,/x\nhttps://site0.example.org/shop/*,https://a.site0.example.org/shop/*\n\
                https://www.example.org/a?p=1,/z\n";
    let nginx = serve("list", list, &["index.html"]);
    nginx.expect(&[("/", "200"), ("/a", "301 /x"), ("/shop/1", "301 https://a.site0.example.org/shop/1")]);
    for (host, target, answer) in [
        ("www.example.org", "/", "301 https://site0.example.org/"),
        ("WWW.example.org:80", "/p%20q/?r", "301 https://site0.example.org/p%20q/"),
        ("www.example.org", "/A", "302 /y"),
        ("www.example.org", "/a?q&p=1", "301 /z"),
        ("www.example.org", "/.well-known/acme-challenge/t", "404"),
        ("a.site0.example.org", "/b", "301 /x"),
        ("a.site0.example.org", "/shop/1", "404"),
    ] {
        assert_eq!(nginx.get_at(host, target), answer, "{host}{target}");
    }
}

#[test]
fn a_rule_for_a_foreign_host_is_left_out_with_a_warning() {
    for (name, list) in [
        ("list", "/a,/x\nhttps://old.example.org/*,https://archive.example.org/:splat"),
        ("list", "/a /x;\nhttps://old.example.org/b /y;"),
        ("_redirects", "/a /x\nhttps://old.example.org/* https://site0.example.org/:splat 301!"),
        ("list", "site0.example.org/a,https://example.org/x\nold.example.org/,https://example.org/,301,,,TRUE"),
    ] {
        assert_eq!((compile(name, list).rules, warned_lines(name, list)), (1, vec![2]), "{list}");
    }
}

#[test]
fn with_no_domain_a_url_is_its_path() {
    assert_eq!(shown(&compiled("https://www.example.org/a,/x")), ["/a -> /x"]);
    let all =
        redirects::compile(b"https://old.example.org/*,https://example.org/*", "list", &Options::default()).unwrap();
    assert!(shown(&all.map)[0].starts_with("/* -> ") && all.warnings[0].help.contains("--domain"));
}

#[test]
fn conflicts_and_loops_are_found_between_names() {
    refuses("list", "https://www.example.org/a,/x\nhttps://www.example.org/A,/y", &[(2, "already goes")]);
    let ring =
        "https://www.example.org/*,https://site0.example.org/*\nhttps://site0.example.org/*,https://www.example.org/*";
    refuses("list", ring, &[(2, "loop")]);
    refuses("list", "/a,https://www.example.org/b\nhttps://www.example.org/b,/a", &[(2, "loop")]);
}

#[test]
fn a_chain_keeps_a_hop_at_which_an_alias_turns_off() {
    let first = |list: &str| shown(&compile("list", list).map).remove(0);
    assert_eq!(first("/a,/b\n/b,/c\nhttps://www.example.org/b,/d"), "/a -> /b");
    assert_eq!(first("/a,/b\n/b,/c\nhttps://www.example.org/*,https://site0.example.org/*"), "/a -> /c");
}
