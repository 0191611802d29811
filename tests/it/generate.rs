//! `honeyctl generate`, against the programs that read its output.

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::examples::{self, CHECKOUT, run};

fn honeyctl(args: &[&str]) -> String {
    run(Command::new(env!("CARGO_BIN_EXE_honeyctl")).args(args)).0
}

fn generated(what: &[&str], file: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(file), honeyctl(&[&["generate"], what].concat())).unwrap();
    folder
}

/// Runs a program in `folder`. It must have no complaint.
fn read_by(folder: &TempDir, program: &str, args: &[&str]) -> String {
    let (stdout, stderr) = run(Command::new(program).args(args).current_dir(folder).env("HOME", folder.path()));
    assert_eq!(stderr, "");
    stdout
}

#[test]
fn bash_completes_a_command_and_a_flag() {
    let folder = generated(&["completions", "bash"], "honeyctl.bash");
    let script = r#"
        . ./honeyctl.bash
        COMP_WORDS=(honeyctl "$@") COMP_CWORD=$#
        _honeyctl honeyctl "${COMP_WORDS[$#]}" "${COMP_WORDS[$# - 1]}"
        echo "${COMPREPLY[@]}"
    "#;
    assert_eq!(read_by(&folder, "bash", &["-c", script, "bash", "dep"]), "deploy\n");
    assert_eq!(read_by(&folder, "bash", &["-c", script, "bash", "deploy", "--can"]), "--canary\n");
}

#[test]
#[ignore = "needs fish: scripts/test"]
fn fish_completes_a_flag() {
    let folder = generated(&["completions", "fish"], "honeyctl.fish");
    let script = "function honeyctl; end; source honeyctl.fish; complete -C 'honeyctl deploy --can'";
    assert!(read_by(&folder, "fish", &["--no-config", "-c", script]).starts_with("--canary\t"));
}

#[test]
#[ignore = "needs zsh: scripts/test"]
fn zsh_parses_and_registers_its_completions() {
    let folder = generated(&["completions", "zsh"], "_honeyctl");
    let script =
        "fpath=($PWD $fpath); autoload -U compinit; compinit -u -D; autoload +X _honeyctl && echo $_comps[honeyctl]";
    assert_eq!(read_by(&folder, "zsh", &["-fc", script]), "_honeyctl\n");
}

/// The commands at and below `path`, as `--help` lists them.
fn commands(path: &[&str]) -> Vec<String> {
    let help = honeyctl(&[path, &["--help"]].concat());
    let Some((_, list)) = help.split_once("\nCommands:\n") else { return vec![path.join(" ")] };
    let rows = list.lines().take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let names = rows.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    names.flat_map(|name| commands(&[path, &[name]].concat())).collect()
}

#[test]
#[ignore = "needs groff: scripts/test"]
fn the_man_page_renders_with_every_command_and_its_examples() {
    let folder = generated(&["man"], "honeyctl.1");
    let page = read_by(&folder, "groff", &["-k", "-man", "-Tascii", "-P-cbou", "-wmac", "-wsyntax", "honeyctl.1"]);
    let commands = commands(&[]);
    assert!(commands.contains(&"redirects compile".to_owned()), "{commands:?}");
    for command in commands {
        assert!(page.lines().any(|line| line == format!("   honeyctl {command}")), "no {command} in:\n{page}");
    }
    assert!(page.contains("honeyctl deploy 'web-*' --canary 1 --batch 5\n"), "{page}");
}

/// Whether `value` has the keys, types and constants that `schema` allows.
fn fits(value: &Value, schema: &Value, root: &Value) -> bool {
    let list = |key: &str| schema[key].as_array();
    if let Some(name) = schema["$ref"].as_str() {
        return fits(value, root.pointer(&name[1..]).unwrap(), root);
    }
    if let Some(choices) = list("anyOf").or(list("oneOf")) {
        return choices.iter().any(|choice| fits(value, choice, root));
    }
    let is = |kind: &str| schema["type"] == kind || list("type").is_some_and(|kinds| kinds.contains(&kind.into()));
    match value {
        Value::Object(table) => {
            let of = |key| schema["properties"].get(key).unwrap_or(&schema["additionalProperties"]);
            is("object")
                && list("required").into_iter().flatten().all(|key| table.contains_key(key.as_str().unwrap()))
                && table.iter().all(|(key, value)| of(key).is_null() || fits(value, of(key), root))
        }
        Value::Array(items) => is("array") && items.iter().all(|item| fits(item, &schema["items"], root)),
        Value::String(_) => {
            is("string")
                && schema.get("const").is_none_or(|only| only == value)
                && list("enum").is_none_or(|choices| choices.contains(value))
        }
        Value::Number(_) => is("integer"),
        Value::Bool(_) => is("boolean"),
        Value::Null => is("null"),
    }
}

#[test]
fn the_schema_takes_the_examples_and_refuses_their_misspellings() {
    let schema: Value = serde_json::from_str(&honeyctl(&["generate", "schema"])).unwrap();
    let valid = |text: &str| fits(&toml::from_str(text).unwrap(), &schema, &schema);
    let read =
        |host: &str| std::fs::read_to_string(Path::new(CHECKOUT).join(format!("hosts/{host}/host.toml"))).unwrap();
    for host in examples::hosts() {
        assert!(valid(&read(&host)), "{host}");
    }
    for (right, wrong) in [
        ("tags =", "tag ="),
        ("markdown =", "markdwn ="),
        ("markdown = true", "markdown = 1"),
        ("tls = \"acme\"", "tls = \"yes\""),
        ("domain = \"example.org\"", ""),
    ] {
        assert!(!valid(&read("honeybot").replace(right, wrong)), "{right} as {wrong}");
    }
}
