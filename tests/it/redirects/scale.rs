//! Lists so long that anything quadratic or recursive would never finish.

use honeyctl::redirects::{self, MAX_LINES, Options};

use super::compiled;

const RULES: usize = 30_000;

#[test]
fn a_long_chain_of_any_kind_becomes_one_hop() {
    for (from, to) in [("", ""), ("/*", "/*"), ("?view=post&id=1", "?id=1&view=post")] {
        let list: String = (0..RULES).map(|n| format!("/p{n}{from},/p{}{to}\n", n + 1)).collect();
        let entries = redirects::entries(&compiled(&list));
        assert_eq!(entries.len(), RULES);
        assert!(entries.iter().all(|entry| entry.to_string().contains(&format!("-> /p{RULES}"))), "{from}");
    }
}

#[test]
fn a_long_loop_gets_one_short_message() {
    let list: String = (0..RULES).map(|n| format!("/p{n},/p{}\n", (n + 1) % RULES)).collect();
    let problems = redirects::compile(list.as_bytes(), "list", &Options::default()).unwrap_err();
    assert!(
        problems.0.len() == 1 && problems.0[0].line == Some(RULES) && problems.to_string().len() < 400,
        "{problems}"
    );
}

#[test]
fn a_list_past_the_limit_is_refused_even_when_skipping() {
    let skipping = Options { skip_invalid: true, ..Options::default() };
    let problems = redirects::compile("/a,/b\n".repeat(MAX_LINES + 1).as_bytes(), "list", &skipping).unwrap_err();
    assert!(problems.to_string().contains("limit of 2000000 lines"), "{problems}");
}

#[test]
fn a_wrong_file_gets_its_first_errors_and_a_count() {
    let list: String = (0..RULES).map(|n| format!("/p{n},ftp://example.org/{n}\n")).collect();
    let problems = redirects::compile(list.as_bytes(), "list", &Options::default()).unwrap_err();
    assert!(problems.0.len() == 21 && problems.0[19].line == Some(20), "{problems}");
    assert!(problems.0[20].message.contains(&format!("of {RULES} in all")), "{problems}");
    let skipping = Options { skip_invalid: true, ..Options::default() };
    assert_eq!(redirects::compile(list.as_bytes(), "list", &skipping).unwrap().warnings.len(), 101);
}

#[test]
fn many_routes_are_not_each_tried_against_all() {
    let list: String = (0..RULES / 10).map(|n| format!("/p{n} /x\n/ id={n} view=post /x\n/w{n}/* /x\n")).collect();
    let map = redirects::compile(list.as_bytes(), "_redirects", &Options::default()).unwrap().map;
    assert_eq!(redirects::entries(&map).len(), RULES / 10 * 3);
}
