//! A long list's map is kept between runs, and that never changes what a run gives.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use crate::write_file;

const HOST: &str =
    "ssh = 'a'\n[[site]]\ndomain = 'example.org'\nsource = '../../blog'\ntls = 'none'\nredirects = 'list.csv'\n";

#[test]
fn a_kept_map_is_used_only_whole_and_for_the_same_list_settings_and_program() {
    let folder = tempfile::tempdir().unwrap();
    let at = |path: &str| folder.path().join(path);
    let list = |target: &str| format!("{}/a,{target}\n/gone,,410\n/b,/gone\n", "# a long list\n".repeat(5000));
    write_file(&at("fleet/honeyctl.toml"), "format = 1\n");
    write_file(&at("fleet/hosts/a/host.toml"), HOST);
    write_file(&at("fleet/hosts/a/list.csv"), list("/one"));
    let setup = "git init -qb main fleet/blog; git -C fleet/blog -c user.name=a -c user.email=a@example.org commit -qm a --allow-empty";
    assert!(Command::new("sh").args(["-ec", setup]).current_dir(&folder).status().unwrap().success());

    let run = |program: &Path, cache: &str| {
        let _ = fs::remove_dir_all(at("out"));
        let said = |arguments: &[&str]| {
            let mut command = Command::new(program);
            command.args(arguments).current_dir(at("fleet")).env("XDG_CACHE_HOME", at(cache));
            String::from_utf8(command.output().unwrap().stderr).unwrap()
        };
        said(&["render", "a", "--out", "../out"]);
        let said = said(&["check"]);
        assert!(said.contains("warning: hosts/a/list.csv:5003:"), "{said}");
        fs::read_to_string(at("out/hooks/example.org/redirects.map")).unwrap()
    };
    let program = Path::new(env!("CARGO_BIN_EXE_honeyctl"));
    let render = || run(program, "cache");
    let first = render();
    let holding = |text: &str| {
        let mut files = at("cache/honeyctl/.memo").read_dir().unwrap().map(|file| file.unwrap().path());
        files.find(|file| fs::read_to_string(file).unwrap().contains(text)).unwrap()
    };
    let (head, map) = (holding("\"warnings\""), holding(&first));
    let inode = || head.metadata().unwrap().ino();
    let written = inode();
    assert_eq!((render(), inode()), (first.clone(), written));

    for (file, from, to) in [(&map, "/one", "/ono"), (&head, ":5003", ":5004"), (&head, "{", "")] {
        let whole = fs::read_to_string(file).unwrap();
        assert!(whole.contains(from));
        for damaged in [&whole.replace(from, to), &whole[..whole.len() / 2], ""] {
            fs::write(file, damaged).unwrap();
            assert_eq!(render(), first);
        }
    }
    assert_eq!(run(program, "fleet/honeyctl.toml"), first);

    let then = at("fleet/hosts/a/list.csv").metadata().unwrap().modified().unwrap();
    write_file(&at("fleet/hosts/a/list.csv"), list("/two"));
    fs::File::open(at("fleet/hosts/a/list.csv")).unwrap().set_modified(then).unwrap();
    assert_eq!(render(), first.replace("/one", "/two"));

    for target in ["/3", "/4", "/5", "/6", "/7"] {
        write_file(&at("fleet/hosts/a/list.csv"), list(target));
        assert_eq!(render(), first.replace("/one", target));
    }
    assert_eq!(at("cache/honeyctl/.memo").read_dir().unwrap().count(), 5, "the list's head, and its last four maps");

    let written = inode();
    assert!(Command::new("cp").arg(program).arg(at("other")).status().unwrap().success());
    let second = run(&at("other"), "cache");
    assert_ne!(inode(), written);

    write_file(&at("fleet/hosts/a/host.toml"), format!("{HOST}keep_query = true\n"));
    assert_ne!(run(&at("other"), "cache"), second);
}
