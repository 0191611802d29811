//! The same rules, saved in the many ways that people and programs save them.

use honeyctl::redirects::{self, Options};

use super::{compiled, compiled_with, shown};

const RULES: [&str; 2] = ["/a -> /x", "/b -> /y (302)"];

#[test]
fn every_layout_gives_the_same_rules() {
    for list in [
        "/a,/x\n/b,/y,302",
        "/a\t/x\t301\r/b\t/y\t302\r",
        "sep=;\n\"/a\" ; \"/x\";;\n;;;\n/b;/y;302.0;\n",
        "Moved pages, spring\n\nNotes,HTTP Status,New URL,Old URL\n\"two\nlines\",,/x,/a\nok,302 Found,/y,/b\n",
        "#,oldPath,redirect_to,Old title,code\n1,/a,/x,A,301\n2,/b,/y,B,302\n",
        "Our redirects\n1,/a,/x,301\n2,/b,/y,302\n",
        "Spring report\t\t\n\t\t\nOld URL\tNew URL\tStatus\n/a\t/x\t3.01E+02\n/b\t/y\t302\n",
        "Old URL   New URL\n/a   /x\n/b   /y  302\n",
        "from,to\n/a,/x\nfrom,to\n/b,/y,302\n",
        "Here is the list:\n\n```csv\nsource,target,status\n/a,/x,permanent\n/b,/y,temporary\n```\nAnything else, just ask.\n",
        "Two rules, as asked:\n~~~\n/a,/x\n/b,/y,302\n~~~\nAnything else, just ask.\n",
        "| Old | New | Status |\n|---|:--|--:|\n| `/a` | `/x` | 301 |\n| /b | /y | 302 |\n",
        "/a -> /x # moved\n/b   /y  302!\n",
        "\u{a0}“/a”,\u{200b}/x\nhttp://example.org/b,/y,302\n",
    ] {
        assert_eq!(shown(&compiled(list)), RULES, "{list}");
    }
}

#[test]
fn every_encoding_gives_the_same_rules() {
    let list = "/café,/x\r\n";
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{list}");
    for (bytes, warnings) in [
        (utf16(&marked, u16::to_le_bytes), 0),
        (utf16(&marked, u16::to_be_bytes), 0),
        (utf16(list, u16::to_le_bytes), 0),
        (b"/caf\xe9,/x\n".to_vec(), 1),
        (b"/caf\xe9,/x\n/caf\xc3\xa9,/x\n".to_vec(), 1),
    ] {
        let compiled = redirects::compile(&bytes, "list", &Options::default()).unwrap();
        assert_eq!((shown(&compiled.map), compiled.warnings.len()), (vec!["/caf%C3%A9 -> /x".into()], warnings));
    }
}

#[test]
fn punjabi_in_utf16_is_not_taken_for_appended_utf8() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let compile = |bytes: &[u8]| redirects::compile(bytes, "list", &Options::default());
    assert_eq!(compile(&utf16("\u{feff}/ਪਾਣੀ,/x\n/ਯਾਦ,/y\n")).unwrap().rules, 2);
    assert!(compile(&[&utf16("\u{feff}/a,/x\n")[..], b"/b,/y\n# z\n/c,/yy\n/"].concat()).is_err());
}

#[test]
fn a_target_that_takes_the_query_itself_is_not_given_it_again() {
    for target in ["https://example.org$request_uri", "https://example.org${request_uri}", "/x?${args}"] {
        let map = compiled_with(&format!("/a \"{target}\";"), &super::keeping_query());
        assert_eq!(shown(&map), [format!("/a -> {target}")]);
    }
}

#[test]
fn a_gone_page_needs_no_target_in_any_layout() {
    for list in
        ["/a,,410", "/a,410", "/a 410", "/a /gone.html 410", "Old Url,New Url,Status\n/a,,410", "url,status\n/a,Gone"]
    {
        assert_eq!(shown(&compiled(list)), ["/a -> gone (410)"], "{list}");
    }
}

#[test]
fn unclear_columns_are_refused_until_they_are_named() {
    for (list, columns) in [
        ("Ziel,Quelle,Art\n/x,/a,301\n/y,/b,302\n", "quelle, ziel, art"),
        ("Ziel,Quelle,Art\n/x,/a,301\n/y,/b,302\n", "2,1,3"),
        ("old,new,final url,code\n/a,/p,/x,301\n/b,/q,/y,302\n", "old,final url,code"),
        ("old,new,kind\n/a,/x,301\n/b,/y,302\n", "old,new,kind"),
        ("/p,/a,/x,301\n/q,/b,/y,302\n", "2,3,4"),
    ] {
        let skipping = Options { skip_invalid: true, ..Options::default() };
        let problems = redirects::compile(list.as_bytes(), "list", &skipping).unwrap_err();
        assert!(problems.0[0].line == Some(1) && problems.0[0].help.contains("--columns"), "{problems}");
        let named = Options { columns: Some(columns.parse().unwrap()), ..Options::default() };
        assert_eq!(shown(&compiled_with(list, &named)), RULES, "{list}");
    }
}

#[test]
fn columns_must_be_two_or_three_different_ones() {
    for text in ["", "a", "a,a", "0,1", "a,,b", "1,2,3,4"] {
        assert!(text.parse::<redirects::Columns>().is_err(), "{text}");
    }
}

#[test]
fn what_is_valid_but_doubtful_gets_a_warning() {
    for (list, doubt) in [
        ("", "empty"),
        ("/a,see notes", "taken for a path"),
        ("/a,/b,c", "for notes"),
        ("/cafe\u{301},/x", "separate accent"),
    ] {
        let warnings = redirects::compile(list.as_bytes(), "list", &Options::default()).unwrap().warnings;
        assert!(warnings.len() == 1 && warnings[0].message.contains(doubt), "{warnings:?}");
    }
}
