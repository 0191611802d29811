//! What nginx answers once a list is compiled and installed.

use honeyctl::redirects::{self, Options};

use super::nginx::{self, Nginx, Setup};
use super::{compiled, compiled_with, keeping_query, shown};

/// Also checks what holds for every compiled map: it is clean, its probes are right, and it compiles to itself.
#[track_caller]
fn serve(map: &[u8]) -> Nginx {
    assert_eq!(redirects::lint(map, "map").0, []);
    assert_eq!(shown(&compiled(std::str::from_utf8(map).unwrap())), shown(map));
    let nginx = Nginx::serve(Setup::Full, map);
    nginx.probe(map);
    nginx
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn an_index_file_goes_to_its_folder_without_a_loop() {
    let nginx = serve(&compiled("/a/index.html,/a/"));
    nginx.add_page("a/index.html");
    nginx.expect(&[("/a/index.html", "301 /a/"), ("/a/", "200")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn every_status_is_served_and_only_literal_301s_under_the_plain_setup() {
    let map = compiled("/a,/x\n/b,/x,302\n/c,/x,307\n/d,/x,308\n/e,,410\n/f?p=1,/x\n/g/*,/x/:splat\n");
    let full = [
        ("/b", "302 /x"),
        ("/c", "307 /x"),
        ("/d", "308 /x"),
        ("/e", "410"),
        ("/f?p=1", "301 /x"),
        ("/g/h", "301 /x/h"),
    ];
    let nginx = serve(&map);
    nginx.expect(&full);
    assert_eq!(nginx.probe(&map), 7);
    let plain = Nginx::serve(Setup::Plain, &map);
    plain.expect(&[("/a", "301 /x")]);
    plain.expect(&full.map(|(target, _)| (target, "404")));
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn a_source_with_a_query_matches_among_other_parameters_in_any_order() {
    let list = "/index.php,/home\n/index.php?p=12,/twelve\n/index.php?p=12&lang=de,/zwoelf\n/?q=café au lait,/milk\n/s?print,,410";
    serve(&compiled(list)).expect(&[
        ("/index.php?p=12", "301 /twelve"),
        ("/index.php?utm=x&p=12&z", "301 /twelve"),
        ("/index.php?lang=de&p=12", "301 /zwoelf"),
        ("/index.php?p=123", "301 /home"),
        ("/index.php?xp=12", "301 /home"),
        ("/?q=caf%c3%a9+au%20lait", "301 /milk"),
        ("/s?print=", "410"),
        ("/s?printer", "404"),
    ]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn the_most_particular_source_wins_whatever_the_order() {
    let list = "/a/* /all/:splat\n/a/b/* /some/:splat 302\n/a/b/c /one\n/a/b/d 410\n/a/b/c?x=1 /asked 307\n";
    serve(&compiled(list)).expect(&[
        ("/a/z", "301 /all/z"),
        ("/a/b/z", "302 /some/z"),
        ("/a/b/c", "301 /one"),
        ("/a/b/d", "410"),
        ("/a/b/c?x=1", "307 /asked"),
        ("/a", "404"),
    ]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn a_splat_keeps_the_encoding_and_stays_on_the_site() {
    let list = "/old/*,/new/*\n/café/*,/:splat\n/cut*,/:splat/x\n/tag/*,/find?q=:splat\n/Blog/*,/blog/:splat\n";
    serve(&compiled(list)).expect(&[
        ("/old/a%20b%3Fc+d/%C3%A9?x=1", "301 /new/a%20b%3Fc+d/%C3%A9"),
        ("/old/%0D%0AX:%201", "301 /new/%0D%0AX:%201"),
        ("/OLD/", "301 /new/"),
        ("/caf%c3%a9//other.example.org", "301 /other.example.org"),
        ("/caf%C3%A9/\\other.example.org", "404"),
        ("/cut//other.example.org", "301 /other.example.org/x"),
        ("/cut", "404"),
        ("/tag/a%20b", "301 /find?q=a%20b"),
        ("/Blog/A", "301 /blog/A"),
        ("/blog/A", "404"),
    ]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn moving_the_whole_site_spares_certificate_renewal() {
    serve(&compiled("/* https://new.example.org/:splat"))
        .expect(&[("/a/b", "301 https://new.example.org/a/b"), ("/.well-known/acme-challenge/token", "404")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn a_kept_query_joins_that_of_the_target_before_the_fragment() {
    let list = "/a,/x\n/b,/x?v=2#top\n/c,/x#top,302\n/d/*,/x/*\n/e?p=1,/x\n/e?p=2,/e?p=3\n/f,/b?w=1\n";
    let map = compiled_with(list, &keeping_query());
    serve(&map).expect(&[
        ("/a", "301 /x"),
        ("/a?q=1", "301 /x?q=1"),
        ("/b", "301 /x?v=2#top"),
        ("/b?q=1", "301 /x?v=2&q=1#top"),
        ("/c?q=1", "302 /x?q=1#top"),
        ("/d/z?q=1", "301 /x/z?q=1"),
        ("/e?p=1&q=1", "301 /x?p=1&q=1"),
        ("/e?p=2", "301 /e?p=3"),
        ("/f?q=1", "301 /x?v=2&w=1&q=1#top"),
    ]);
    Nginx::serve(Setup::Plain, &map).expect(&[("/a?q=1", "301 /x?q=1"), ("/b?q=1", "301 /x?v=2&q=1#top")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn regex_keys_are_kept_and_cannot_add_a_header() {
    let list = "map $uri $to {\n default \"\";\n ~^/p/(?<uri>[^/]+)/?$ /posts/$uri;\n ~*\\.aspx$ /legacy;\n \"~/y/(\\d{4})\" /$1/;\n /p/1 /first;\n}";
    let map = compiled(list);
    for nginx in [serve(&map), Nginx::serve(Setup::Plain, &map)] {
        nginx.expect(&[
            ("/p/abc/", "301 /posts/abc"),
            ("/p/1", "301 /first"),
            ("/x.ASPX", "301 /legacy"),
            ("/a/y/2020/b", "301 /2020/"),
            ("/p/a%0D%0AX:%201", "404"),
        ]);
    }
    Nginx::serve(Setup::Full, b"~^/p/([^/]+) /posts/$1;")
        .expect(&[("/p/a", "301 /posts/a"), ("/p/a%0D%0AX:%201", "404")]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn odd_bytes_in_a_source_and_a_dollar_in_a_target_stay_literal() {
    serve(&compiled(
        "/caf%E9,/price$host\n/a%2A,/star\n/Special:Search,/find\n/a/./b//c/../d,/clean\nhttps://example.org,/home\n",
    ))
    .expect(&[
        ("/caf%e9", "301 /price%24host"),
        ("/a*", "301 /star"),
        ("/ab", "404"),
        ("/special:search", "301 /find"),
        ("/a/b/d", "301 /clean"),
        ("/", "301 /home"),
    ]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn twenty_sites_share_an_nginx_and_keep_their_own_rules() {
    let maps: Vec<Vec<u8>> = (0..20).map(|site| compiled(&format!("/a,/to-{site},302"))).collect();
    let maps: Vec<&[u8]> = maps.iter().map(Vec::as_slice).collect();
    let nginx = Nginx::serve_sites(Setup::Full, &maps);
    (0..20).for_each(|site| assert_eq!(nginx.get_from(site, "/a"), format!("302 /to-{site}")));
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn long_keys_load_with_default_sizes_until_there_are_too_many() {
    for (rules, needs_sizes) in [(2000, false), (2001, true)] {
        let list: String = (0..rules).map(|n| format!("/{n:060},/to/{n}\n")).collect();
        let compiled = redirects::compile(list.as_bytes(), "list", &Options::default()).unwrap();
        assert_eq!(compiled.needs.hash_sizes, needs_sizes);
        assert_eq!(nginx::test(Setup::Plain, &[&compiled.map]).is_err(), needs_sizes);
        assert_eq!(Nginx::serve(Setup::Full, &compiled.map).probe(&compiled.map), rules);
    }
}

#[test]
fn a_chain_is_shortened_unless_that_makes_a_temporary_move_permanent() {
    let list = "/a,/b\n/b,/c,302\n/c,/d,308\n/d,/e\n/f,/g\n/g,,410\n";
    let compiled = redirects::compile(list.as_bytes(), "list", &Options::default()).unwrap();
    let expected = ["/a -> /b", "/b -> /e (302)", "/c -> /e (308)", "/d -> /e", "/f -> /g", "/g -> gone (410)"];
    assert_eq!(shown(&compiled.map), expected);
    assert_eq!(compiled.warnings.iter().map(|warning| warning.line).collect::<Vec<_>>(), [Some(1), Some(5)]);
}

#[test]
fn chains_run_through_fragments_splats_queries_case_and_own_hosts() {
    let options = Options { own_hosts: vec!["example.org".into()], ..Options::default() };
    for (list, first) in [
        ("/a,/b#part\n/b,/c", "/a -> /c#part"),
        ("/a,/old/x%20y\n/old/*,/new/*", "/a -> /new/x%20y"),
        ("/one/*,/two/*\n/two/*,/six/*", "/one/* -> /six/:splat"),
        ("/a,/i?p=1\n/i?p=1,/c\n/i,/d", "/a -> /c"),
        ("/a,/B\n/b,/c", "/a -> /c"),
        ("/a /p/1;\n~^/p/(.+) /q/$1;", "/a -> /q/1"),
        ("/About,/about\n/about,/team", "/about -> /team"),
        ("/a,https://example.org/b\n/b,/c", "/a -> https://example.org/c"),
        ("/a,https://other.example.org/b\n/b,/c", "/a -> https://other.example.org/b"),
    ] {
        assert_eq!(shown(&compiled_with(list, &options))[0], first, "{list}");
    }
    assert!(shown(&compiled("/one/*,/two/*\n/two/*,/six/*\n/two/x,/y")).contains(&"/one/* -> /two/:splat".into()));
}
