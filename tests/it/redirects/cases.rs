//! The cases in cases.json, through the real binary. They are model-written, and their answers were checked on nginx.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;

use super::nginx::{Nginx, Setup, answer};

fn cases(with: &str) -> Vec<Value> {
    let mut cases: Vec<Value> = serde_json::from_str(include_str!("cases.json")).unwrap();
    cases.retain(|case| case.get(with).is_some());
    assert!(!cases.is_empty());
    cases
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// What the command did, and the map if it wrote one.
fn run(case: &Value, flags: &[&str]) -> (Output, Option<Vec<u8>>) {
    let folder = tempfile::tempdir().unwrap();
    let mark = case.get("encoding").map_or("", |encoding| {
        assert_eq!(encoding, "utf-8-sig");
        "\u{feff}"
    });
    fs::write(folder.path().join(text(&case["file"])), [mark, text(&case["text"])].concat()).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_honeyctl"));
    command.current_dir(&folder).args(["redirects", "compile", text(&case["file"]), "-o", "out"]).args(flags);
    (command.output().unwrap(), fs::read(folder.path().join("out")).ok())
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn good_lists_answer_as_expected_under_either_setup() {
    for case in cases("expect") {
        let (output, map) = run(&case, &[]);
        assert!(output.status.success(), "{}: {output:?}", case["name"]);
        let map = map.unwrap();
        assert_eq!(honeyctl::redirects::lint(&map, "map").0, [], "{}", case["name"]);
        for setup in [Setup::Plain, Setup::Full] {
            let nginx = Nginx::serve(setup, &map);
            for request in case["expect"].as_array().unwrap() {
                let expected = answer(request["status"].as_u64().unwrap() as u16, request["location"].as_str());
                nginx.expect(&[(text(&request["get"]), &expected)]);
            }
            assert_eq!(nginx.probe(&map), honeyctl::redirects::entries(&map).len(), "{}", case["name"]);
        }
    }
}

#[test]
fn bad_lists_are_refused_at_their_line_or_skipped_on_request() {
    for case in cases("refuse") {
        let place = format!("{}:{}: ", text(&case["file"]), case["refuse"]["line"]);
        for (flags, status, label) in [(&[][..], 2, "error: "), (&["--skip-invalid"], 0, "warning: ")] {
            let (output, map) = run(&case, flags);
            let said = String::from_utf8(output.stderr).unwrap();
            assert_eq!((output.status.code(), map.is_some()), (Some(status), status == 0), "{}: {said}", case["name"]);
            let line = said.lines().find(|line| line.starts_with(&format!("{label}{place}")));
            assert!(line.is_some_and(|line| line.contains(text(&case["refuse"]["mentions"]))), "{said}");
        }
    }
}
