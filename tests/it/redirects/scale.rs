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
