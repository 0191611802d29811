//! From access logs to proposed rules.

use honeyctl::redirects::missing::{self, Tally};
use honeyctl::redirects::{Coverage, covers};

use super::nginx::{Nginx, Setup};
use super::{compiled, shown};

fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(ToString::to_string).collect()
}

fn line(method: &str, target: &str, status: u16) -> Vec<u8> {
    format!("192.0.2.7 - - [01/Jan/2025:00:00:00 +0000] \"{method} {target} HTTP/1.1\" {status} 404 \"-\" \"curl\"")
        .into()
}

#[test]
fn dead_pages_are_ranked_without_noise_or_what_is_mapped_or_live() {
    let mut tally = Tally::default();
    let noise = ["/.env", "/wp-login.php", "/x/.git/config", "/shell.php", "/favicon.ico", "/admin/", "/a%0Ab"];
    let handled = ["/mapped?x=1", "/i?p=1", "/about", "/about/index.html", "/shop"];
    for target in
        [&noise[..], &handled, &["/zebra", "/2019/bee-keeping.html?utm=1", "/2019/bee-keeping.html", "/about.php"]]
            .concat()
    {
        tally.feed(&line("GET", target, 404));
    }
    for other in [
        line("HEAD", "/2019/Bee-Keeping.html", 404),
        line("POST", "/form", 404),
        line("GET", "/ok", 200),
        b"\xff\"".into(),
    ] {
        tally.feed(&other);
    }
    let rows = tally.propose(
        &strings(&["/about/", "/posts/bee-keeping/", "/shop.html"]),
        &covers(&compiled("/mapped,/x\n/i?p=1,/x")),
    );
    let rows: Vec<_> = rows.iter().map(|row| (&*row.path, row.hits, row.target.as_deref())).collect();
    let bees = ("/2019/bee-keeping.html", 3, Some("/posts/bee-keeping/"));
    assert_eq!(rows, [bees, ("/about.php", 1, Some("/about/")), ("/zebra", 1, None)]);
}

#[test]
fn the_closest_page_is_offered_only_when_it_is_close() {
    let live = strings(&[
        "/",
        "/contact/",
        "/blog/winter-feeding-of-bees/",
        "/docs/install/",
        "/blog/install/",
        "/hive-part-2/",
        "/404.html",
    ]);
    for (dead, expected) in [
        ("/contcat", Some("/contact/")),
        ("/CONTACT/", Some("/contact/")),
        ("/2020-01-05-winter_feeding_of_bees.html", Some("/blog/winter-feeding-of-bees/")),
        ("/blog/winter-feeding-o", Some("/blog/winter-feeding-of-bees/")),
        ("/v1/docs/install", Some("/docs/install/")),
        ("/index.htm", Some("/")),
        ("/blog/summer-holidays/", None),
        ("/hive-part-3/", None),
        ("/contact.png", None),
        ("/404/", None),
    ] {
        assert_eq!(missing::closest(&strings(&[dead]), &live)[0].target.as_deref(), expected, "{dead}");
    }
}

#[test]
fn a_page_that_a_rule_hides_is_never_offered() {
    let mut tally = Tally::default();
    tally.feed(&line("GET", "/new/bees", 404));
    assert_eq!(tally.propose(&strings(&["/bees/"]), &covers(&compiled("/bees/,/new/bees")))[0].target, None);
}

#[test]
fn the_rows_can_be_appended_to_a_list_of_any_layout() {
    let rows = missing::csv(&missing::closest(&strings(&["/old/bees,*", "/zebra"]), &strings(&["/bees/"])));
    for list in ["/a,/x", "to;note;from;status\r\n/x;;/a;301\r\n", "/a /x 301\n", "/a /x;\n", "```\n/a\t/x\n```\n"] {
        let mut rules = shown(&compiled(&format!("{list}{rows}")));
        rules.sort();
        assert_eq!(rules, ["/a -> /x", "/old/bees%2C%2A -> /bees/"], "{list}");
    }
    assert_eq!(shown(&compiled(&rows)).len(), 1);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn text_from_a_real_log_stays_text() {
    let nginx = Nginx::serve(Setup::Full, b"");
    nginx.expect(&[("/x,=1+1;=2", "404"), ("/old/café", "404"), ("/%1B[2J", "404"), ("/%E2%80%AEz", "404")]);
    nginx.get("/.logged-after-the-others");
    let mut tally = Tally::default();
    nginx.file("access.log").lines().for_each(|line| tally.feed(line.as_bytes()));
    let live = strings(&["/caf%C3%A9/"]);
    let rows = tally.propose(&live, &Coverage::default());
    let expected = "\n/old/caf%C3%A9,/caf%C3%A9/,301,# suggested: score 0.96 (1 hit)\n\
                    # no page is close to /x%2C%3D1+1%3B%3D2 (1 hit)\n# no page is close to /%E2%80%AEz (1 hit)\n";
    assert_eq!(missing::csv(&rows), expected);
    assert!(missing::lists(&rows, &live).ends_with("\n/%E2%80%AEz\n\n# Live URLs\n/caf%C3%A9/\n"));
}

#[test]
fn a_popular_page_survives_a_flood_of_others() {
    let mut tally = Tally::default();
    for number in 0..130_000 {
        tally.feed(&line("GET", &format!("/junk-{number}"), 404));
        if number >= 60_000 && number % 1000 == 0 {
            tally.feed(&line("GET", "/wanted", 404));
        }
    }
    let rows = tally.propose(&[], &Coverage::default());
    assert_eq!((&*rows[0].path, rows[0].hits, rows.len()), ("/wanted", 70, 10_000));
}

#[test]
fn only_pages_have_a_url() {
    let urls = [&b"index.html"[..], b"a/index.html", b"a b/100%\xe9.html", b"myindex.html", b"a/index.md", b"a.css"]
        .map(missing::page_url);
    let expected = [Some("/"), Some("/a/"), Some("/a%20b/100%25%E9.html"), Some("/myindex.html"), None, None];
    assert_eq!(urls.each_ref().map(Option::as_deref), expected);
}
