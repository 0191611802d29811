//! Maps written by hand: how they are split, linted and probed.

use std::fs;

use honeyctl::redirects::{self, MAP_FILES};

use super::nginx::{self, Nginx, Setup, split_map};
use super::{compiled, shown};

fn lint_lines(map: &str) -> Vec<usize> {
    redirects::lint(map.as_bytes(), "map").0.iter().map(|problem| problem.line.unwrap()).collect()
}

/// The files that `split_map` writes, or its message.
fn split(map: &str) -> Result<Vec<String>, String> {
    let folder = tempfile::tempdir().unwrap();
    let (file, dir) = (folder.path().join("a=b \\t.map"), folder.path().join("out \\n"));
    fs::write(&file, map).unwrap();
    let output = split_map(&file, &dir);
    if !output.status.success() {
        return Err(String::from_utf8(output.stderr).unwrap());
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), MAP_FILES.len());
    Ok(MAP_FILES.iter().map(|name| fs::read_to_string(dir.join(name)).unwrap()).collect())
}

#[test]
fn splitting_writes_every_file_and_keeps_line_numbers() {
    assert_eq!(split("").unwrap(), [""; 5]);
    let files = split("\u{feff}#honeyctl:exact /a 410;\r\n\r\n/b /c;\r/d /e;").unwrap();
    assert_eq!(files, ["\n\n/b /c;\n/d /e;\n", "/a 410;\n", "", "", ""]);
}

#[test]
fn splitting_refuses_an_include_and_not_the_mere_word() {
    for line in ["include x;", "/a /b; 'include' x;", "include\nx;", "#honeyctl:splat include x;"] {
        assert!(split(&format!("/ok /fine;\n{line}")).unwrap_err().contains(".map:2: "), "{line}");
    }
    assert!(split("/include include;\n\"/a; include b\" /c; # x; include y\n").is_ok());
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn lint_names_the_line_that_nginx_would_refuse() {
    let long = format!("/{} /b;", "a".repeat(5000));
    for line in [
        "/OK /again;",
        "/a /b",
        "/a /b /c;",
        "/a /$nothing;",
        "/a /b$;",
        "~^/( /b;",
        "~^/a{2} /b;",
        "\"/a\"/b;",
        "}",
        ";",
        "include x;",
        "~^/(?<host>.*) /b;",
        &long,
    ] {
        let map = format!("/ok /fine;\n{line}\n");
        assert!(nginx::test(Setup::Full, &[map.as_bytes()]).is_err(), "{line}");
        assert_eq!(lint_lines(&map).first(), Some(&2), "{line}");
    }
}

#[test]
fn lint_finds_what_would_loop_or_never_fire() {
    for line in [
        "/About /about;",
        "/fine /ok;",
        "~^/x/(.*) /x/y/$1;",
        "old /b;",
        "/a?p=1 /b;",
        "/a%20b /c;",
        "/a//b /c;",
        "/a/* /b;",
        "https://example.org/a /b;",
        "/a /b/$1;",
        "default /home;",
        "#honeyctl:splat \"~^/a\" \"301 /b\"; # /z*",
    ] {
        assert_eq!(lint_lines(&format!("/ok /fine;\n{line}\n")), [2], "{line}");
    }
    assert_eq!(lint_lines("~^/a /b;\n~^/about$ /c;\n"), [2]);
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn a_sound_map_is_clean_and_probed_where_the_answer_is_certain() {
    let map = "\u{feff}/a /x;\r\n'/b c'\r\n  \"/y\"; # moved\r\ndefault '';\n/p/keep '';\n~^/p/(?<rest>.+) /q/$rest;\n\
               /h https://$host/x;\n~^/About$ /about;\n~(?<=z)z /zz/;\n~^/late$ /x;\n~^/(.*)//(.*) /$1/$2;\n";
    assert_eq!(lint_lines(map), [0; 0]);
    let probed =
        redirects::entries(map.as_bytes()).iter().filter_map(|entry| Some(entry.probe()?.path)).collect::<Vec<_>>();
    assert_eq!(probed, ["/a", "/b%20c", "/About"]);
    Nginx::serve(Setup::Full, map.as_bytes()).probe(map.as_bytes());
}

#[test]
fn a_splat_whose_sample_is_taken_has_no_probe() {
    let entries = redirects::entries(&compiled("/a/*,/x\n/a/honey*,/y\n"));
    assert_eq!(entries.iter().map(|entry| entry.probe().is_some()).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn entries_are_equal_however_they_are_spelled() {
    assert_eq!(redirects::entries(br"~*^/a\.html$ /x;"), redirects::entries(&compiled("/a.html,/x")));
    assert_eq!(shown(b"/a /x;\nbroken;\n~^/b/(.*) /y/$1;"), ["/a -> /x", "~^/b/(.*) -> /y/$1"]);
}

#[test]
fn coverage_follows_the_matching_of_nginx() {
    let covered = redirects::covers(&[&compiled("/a b,/x\n/i?p=1,/x\n/old/*,,410\n")[..], b"~\\.asp$ /x;"].concat());
    for (target, expected) in
        [("/A%20b?z", true), ("/i?z&p=1", true), ("/i", false), ("/old/z", true), ("/z.asp", true), ("/z", false)]
    {
        assert_eq!(covered.contains(target), expected, "{target}");
    }
}
