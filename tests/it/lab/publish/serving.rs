//! What nginx answers for a site, beside the user's own settings and the site's own rules.

use super::{commit, git};
use crate::lab::harness::{Lab, lab};
use crate::lab::world::describe;

/// The values of a header, joined by bars.
#[track_caller]
fn header(lab: &Lab, url: &str, name: &str) -> String {
    let head = lab.sh(&format!("curl -s --compressed --connect-to ::lab1: -o /dev/null -D - '{url}'")).stdout;
    let values = head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    values.collect::<Vec<_>>().join("|")
}

const HEADERS: &str = "/*\r\n  X-Frame-Options: DENY\r\n  X-All: \"a\" \\ $b;\r\n\
    /assets/*\n  Cache-Control: max-age=60\n  X-All: c\n  ! X-Frame-Options\n\
    /shop/:item\n  X-Item: :item\n\
    https://other.example/*\n  X-Robots-Tag: noindex\n\
    /.well-known/app\n  Content-Type: application/json\n  nonsense\n";

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_site_is_served_well_with_its_own_rules_and_the_users_settings_win() {
    lab(1, |lab| {
        let long = "bees ".repeat(200);
        let files = ["index.html", "index.md", "assets/a.css", "assets/.env", ".github/a.md", ".well-known/app"];
        commit(lab, &files.map(|file| (file, long.as_str())));
        commit(lab, &[("_headers", HEADERS), ("_redirects", "/old /\n/app/* /index.html 200\n")]);
        describe(lab, "", "output = '.'\nmarkdown = true\naliases = ['www.example.org']\nredirect_aliases = true", "");
        lab.honeyctl("deploy").exits(0).says("_headers:14: ").says("_redirects:2: ");
        lab.honeyctl("hook install").exits(0);
        let of = |path: &str, name: &str| header(lab, &format!("http://example.org{path}"), name);
        for (path, name, value) in [
            ("/", "Content-Encoding", "gzip"),
            ("/index.md", "Content-Encoding", "gzip"),
            ("/", "Content-Type", "text/html; charset=utf-8"),
            ("/", "Cache-Control", "no-cache"),
            ("/", "Vary", "Accept-Encoding|Accept"),
            ("/?q", "X-Frame-Options", "DENY"),
            ("/", "X-Robots-Tag", ""),
            ("/assets/a.css", "Cache-Control", "max-age=60"),
            ("/assets/a.css", "X-All", "\"a\" \\ $b;|c"),
            ("/assets/a.css", "X-Frame-Options", ""),
            ("/shop/honey", "X-Item", "honey"),
            ("/.well-known/app", "Content-Type", "application/json"),
            ("/old/?q", "Location", "/?q"),
        ] {
            assert_eq!(of(path, name), value, "{path} {name}");
        }
        assert_eq!(header(lab, "http://www.example.org/a?b", "Location"), "http://example.org/a?b");
        for path in ["/assets/.env", "/assets/%2eenv", "/.github/a.md", "/_headers", "/_redirects"] {
            assert_eq!(lab.get("lab1", path).0, 404, "{path}");
        }

        // A plain push answers as a publish of the same list does.
        let list = "/a.b/ /x#f 302!\n/assets/a.css /x\n/index.md /x 301!\n/n/:y/:s /p/:s?y=:y # note\n/d/* https://b.example/:splat 308\n/g / 410\n";
        let paths = ["/a.b?q", "/aXb", "/assets/a.css", "/index.md", "/n/1/two/", "/d", "/d/a%20b?q", "/g/", "/old"];
        let answers = || paths.map(|path| lab.get("lab1", path)).map(|(status, to, _)| format!("{status} {to}"));
        commit(lab, &[("_redirects", list), ("_headers", "/*\n  X-Frame-Options: DENY\n  X-New: yes")]);
        git(lab, "git push").says("is live");
        let pushed = answers();
        assert_eq!((&*pushed[0], &*pushed[4], &*of("/", "X-New")), ("302 /x?q#f", "301 /p/two?y=1", "yes"));
        lab.honeyctl("publish").exits(0);
        assert_eq!(answers(), pushed);
        lab.honeyctl("rollback --site --to 1").exits(0);
        assert_eq!(of("/", "X-New"), "");
        commit(lab, &[("_redirects", "/item id=:id /shop/:id")]);
        git(lab, "git push").says("NOT PUBLISHED").says("_redirects:1: a plain push cannot read");

        let settings = |server: &str| {
            format!(
                r#"services.nginx.appendHttpConfig = "add_header X-Frame-Options SAMEORIGIN; gzip off; variables_hash_max_size 4096;";
                services.nginx.virtualHosts.other.locations."/".return = "204";
                services.nginx.virtualHosts."example.org" = {{
                  extraConfig = "charset koi8-r; {server}";
                  locations."/assets/".extraConfig = "expires 1h;";
                }};"#
            )
        };
        for (server, frames) in [("", "SAMEORIGIN"), ("add_header X-Frame-Options own;", "own")] {
            lab.nix("lab1", &settings(server));
            lab.honeyctl("deploy").exits(0);
            let names = ["X-Frame-Options", "X-New", "Vary", "Content-Encoding", "Content-Type"];
            assert_eq!(names.map(|name| of("/", name)), [frames, "yes", "Accept", "", "text/html; charset=koi8-r"]);
            assert_eq!(of("/assets/a.css", "Cache-Control"), "max-age=3600");
            assert_eq!(lab.get("lab1", "/assets/.env").0, 404);
            assert_eq!(["X-New", "Vary", "Cache-Control"].map(|name| header(lab, "http://other/", name)), [""; 3]);
        }
        assert_eq!(of("/item?id=7", "Location"), "/shop/7");

        // A compiled rule that gives way to a page is not expected to redirect.
        git(lab, "echo '/index.html /x' >_redirects && honeyctl redirects compile _redirects -o _redirects.map");
        git(lab, "grep honeyctl:copy _redirects.map && git add . && git commit -qm Map && git push").says("is live");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn fifty_sites_give_no_nginx_warning() {
    lab(1, |lab| {
        let site = |n| {
            format!(
                "[[site]]\ndomain = 'site-{n}.of-many.example.org'\naliases = ['www.site-{n}.of-many.example.org']\n\
                 source = '{}'\ntls = 'none'\noutput = '.'\nmarkdown = true\n",
                lab.site.display()
            )
        };
        commit(lab, &[("index.html", "hello"), ("_headers", "/*\n  X-A: a\n  X-B: b\n")]);
        describe(lab, "", "output = '.'", &(1..50).map(site).collect::<String>());
        lab.honeyctl("deploy").exits(0);
        let said = lab.on("lab1", "nginx -t -c /etc/nginx/nginx.conf 2>&1; journalctl -u nginx -o cat");
        assert!(said.contains("successful") && !said.contains("[warn]"), "{said}");
    });
}
