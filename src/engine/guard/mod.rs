//! The guard's scripts. Each deploy keeps its own copy, and so is undone by the code that began it, whichever
//! honeyctl comes next.

use crate::layout::COMMON_SCRIPT;
use crate::parts::KINDS;

const OWN: [(&str, &str); 7] = [
    ("common.sh", COMMON_SCRIPT),
    ("deploy.sh", include_str!("deploy.sh")),
    ("guard.sh", include_str!("guard.sh")),
    ("jobs.sh", include_str!("jobs.sh")),
    ("mounts.sh", include_str!("mounts.sh")),
    ("undo.sh", include_str!("undo.sh")),
    ("units.sh", include_str!("units.sh")),
];

/// By their names in the deploy's `lib` folder. `kinds` lists the parts' scripts.
pub fn scripts() -> Vec<(String, String)> {
    let scripts = OWN.iter().chain(KINDS.iter().flat_map(|kind| kind.scripts));
    let kinds = ("kinds".to_owned(), KINDS.map(|kind| format!("{}\n", kind.name)).concat());
    scripts.map(|(name, text)| ((*name).to_owned(), (*text).to_owned())).chain([kinds]).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::parts::system::BUILD_SCRIPT;
    use crate::wire::calls::{Errand, Job, ON_DEMAND, Request, SESSION};

    fn whole() -> String {
        scripts().into_iter().map(|(_, text)| text).collect()
    }

    /// Each function whose name has `prefix`, and the names that its first line gives to `$1`, `$2` and so on.
    fn functions(script: &str, prefix: &str) -> BTreeMap<String, Vec<String>> {
        let lines: Vec<&str> = script.lines().collect();
        let function = |pair: &[&str]| {
            let name = pair[0].strip_prefix(prefix)?.strip_suffix("() {")?;
            let mut arguments = Vec::new();
            for (name, value) in
                pair[1].strip_prefix("  local ").unwrap_or("").split(' ').filter_map(|word| word.split_once('='))
            {
                let at = arguments.len() + 1;
                let rest = if at == 1 { r#"("$@")"#.to_owned() } else { format!(r#"("${{@:{at}}}")"#) };
                arguments.extend((value == format!("${at}") || value == rest).then(|| name.to_owned()));
            }
            Some((name.to_owned(), arguments))
        };
        lines.windows(2).filter_map(function).collect()
    }

    #[test]
    fn each_call_has_its_function_with_the_same_arguments_and_each_function_its_call() {
        for (script, prefix, calls) in [
            (whole(), Job::PREFIX, Job::SIGNATURES),
            (SESSION.to_owned() + &ON_DEMAND.concat(), Request::PREFIX, Request::SIGNATURES),
            (BUILD_SCRIPT.to_owned(), Errand::PREFIX, Errand::SIGNATURES),
        ] {
            let owned = |(name, fields): &(&str, &[&str])| {
                (name.to_string(), fields.iter().map(|field| field.to_string()).collect())
            };
            assert_eq!(functions(&script, prefix), calls.iter().map(owned).collect(), "{prefix}*: bash, then Rust");
        }
    }

    #[test]
    fn each_kind_of_part_can_be_saved_undone_and_mended_by_hand() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/parts")).unwrap();
        for file in folder.map(|entry| entry.unwrap().file_name().into_string().unwrap()) {
            let Some(name) = file.strip_suffix(".sh") else { continue };
            let kind = KINDS.iter().find(|kind| kind.name == name).unwrap_or_else(|| panic!("add {name} to KINDS"));
            let known = [name.to_owned(), format!("{name}-x")].iter().find_map(|name| crate::layout::Part::named(name));
            assert_eq!(known.map(|part| part.kind()), Some(name), "add {name} to Part::named");
            let has = functions(kind.scripts[0].1, &format!("{name}_"));
            for verb in ["save", "undo", "by_hand"] {
                assert!(has.contains_key(verb), "{file} lacks {name}_{verb}");
            }
        }
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_pause_that_is_over_before_it_begins_blocks_no_signal() {
        let script = crate::layout::COMMON_SCRIPT.to_owned()
            + "for _ in {1..200}; do pause 0.000001; done; while read -r line; do echo $line; done </proc/$$/status";
        let status = std::process::Command::new("bash").args(["-c", &script]).output().unwrap().stdout;
        assert!(String::from_utf8(status).unwrap().contains("SigBlk: 0000000000000000"));
    }

    /// A new system may set the clock, and bash counts these from it.
    #[test]
    fn no_deadline_on_a_host_reads_the_wall_clock() {
        let files = walkdir::WalkDir::new(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).into_iter().flatten();
        // A site's build asks whether a post's date has come, and dates its files; neither is a deadline.
        let scripts =
            files.filter(|file| !["hook/build.sh", "hook/share.sh"].iter().any(|name| file.path().ends_with(name)));
        let scripts: Vec<_> = scripts.filter(|file| file.path().extension().is_some_and(|kind| kind == "sh")).collect();
        assert!(scripts.len() > OWN.len());
        for script in scripts {
            let text = std::fs::read_to_string(script.path()).unwrap();
            assert!(
                !["SECONDS", "EPOCH", "date +%s", "--since"].iter().any(|clock| text.contains(clock)),
                "{script:?}"
            );
        }
    }
}
