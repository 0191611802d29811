//! The shape of the source: no module imports one further along the way.

use std::fs;

#[test]
fn no_module_imports_one_that_stands_below_it_in_lib_rs() {
    let src = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    let lib = fs::read_to_string(format!("{src}/lib.rs")).unwrap();
    let way: Vec<_> = lib.lines().filter_map(|line| line.strip_prefix("pub mod ")?.strip_suffix(';')).collect();
    let mut folders: Vec<_> = fs::read_dir(src).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    folders.retain(|name| !way.iter().any(|module| name == module));
    folders.sort();
    assert_eq!(folders, ["lib.rs", "main.rs"]);

    for (at, module) in way.iter().enumerate() {
        let mut later = way[at + 1..].to_vec();
        // Other names of `wire`.
        later.extend(if later.contains(&"wire") { &["host", "ssh"][..] } else { &[] });
        let files = walkdir::WalkDir::new(format!("{src}/{module}")).into_iter().flatten();
        for file in files.filter(|file| file.path().extension().is_some_and(|kind| kind == "rs")) {
            let text = fs::read_to_string(file.path()).unwrap();
            for path in text.split("crate::").skip(1) {
                let names = path
                    .strip_prefix('{')
                    .map_or(vec![path], |list| list.split('}').next().unwrap().split(", ").collect());
                for name in names.iter().filter_map(|name| name.split(|c: char| !c.is_alphanumeric()).next()) {
                    assert!(!later.contains(&name), "{} imports {name}", file.path().display());
                }
            }
        }
    }
}
