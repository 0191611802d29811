//! What needs no host: starting a fleet, validating it and rendering it.

use std::fs;
use std::path::Path;
use std::process::Command;

struct Fleet(tempfile::TempDir);

const SITE: &str = "[[site]]\ndomain = \"example.org\"\nsource = \"../../blog\"\ntls = \"none\"\n";

impl Fleet {
    /// Host `a`, whose host.toml goes on with `rest`, beside a site's repository. Its ssh can only fail.
    fn with(rest: &str) -> Self {
        let fleet = Self(tempfile::tempdir().unwrap());
        fleet.write("honeyctl.toml", "format = 1\n");
        fleet.write("hosts/a/host.toml", format!("ssh = \"a.example.org\"\n{rest}"));
        fleet.write("bin/ssh", "#!/bin/sh\ntouch \"$0.ran\"; exit 255\n");
        fleet.write("blog/index.html", "hello");
        let setup = "chmod +x bin/ssh; cd blog; git init -q -b main; git add .; git -c user.name=test -c user.email=test@example.org commit -qm Start";
        assert!(Command::new("sh").args(["-ec", setup]).current_dir(fleet.0.path()).status().unwrap().success());
        fleet
    }

    fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        crate::write_file(&self.0.path().join(path), bytes);
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.0.path().join(path)).unwrap()
    }

    fn command(&self, arguments: &str) -> Command {
        let path = format!("{}/bin:{}", self.0.path().display(), std::env::var("PATH").unwrap());
        let mut command = Command::new(env!("CARGO_BIN_EXE_honeyctl"));
        command.args(arguments.split(' ')).current_dir(self.0.path()).env("PATH", path);
        command
    }

    #[track_caller]
    fn run(&self, arguments: &str, status: i32) -> String {
        let output = self.command(arguments).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "{text}");
        text
    }

    /// A deploy ends before any connection with just these mistakes: each a place, and words of its text.
    #[track_caller]
    fn refuses(&self, expected: &[(&str, &str)]) {
        let text = self.run("deploy", 2);
        let errors: Vec<&str> = text.split("error: ").skip(1).collect();
        for (place, words) in expected {
            assert!(
                errors.iter().any(|error| error.starts_with(place) && error.contains(words)),
                "no {place} {words} in:\n{text}"
            );
        }
        assert!(errors.len() == expected.len() && errors.iter().all(|error| error.contains("\n  help: ")), "{text}");
        assert!(!self.0.path().join("bin/ssh.ran").exists());
    }
}

#[test]
fn init_makes_a_fleet_that_checks_and_renders_and_overwrites_nothing() {
    let fleet = Fleet::with("");
    fleet.write("new/.gitignore", "mine");
    fleet.run("init new", 0);
    assert!(
        fleet.read("new/.gitignore").starts_with("mine\n") && fleet.read("new/.gitignore").contains("secrets.nix\n")
    );
    assert!(fleet.run("-C new/hosts check", 0).contains("1 host"));
    fleet.run("-C new render example --out out", 0);
    assert!(fleet.read("new/out/nixos/configuration.nix").contains("hosts/example/nixos/configuration.nix"));
    fleet.write("new/honeyctl.toml", "format = 1 # mine\n");
    fleet.run("init new", 0);
    assert_eq!(fleet.read("new/honeyctl.toml"), "format = 1 # mine\n");
}

#[test]
fn the_manuals_examples_are_valid_and_it_names_every_key() {
    let manual = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/host-toml.md")).unwrap();
    let examples: Vec<&str> = manual.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(examples.len() >= 6);
    for example in examples {
        let fleet = Fleet::with("");
        for path in ["hosts/a/redirects.csv", "hosts/a/scripts/run"] {
            fleet.write(path, "/old,/new\n");
        }
        fleet.write("modules/common.nix", "{ }");
        let example = example.replace("~/repos/blog", "../../blog");
        match () {
            () if example.starts_with("format") => fleet.write("honeyctl.toml", example),
            () if example.starts_with("ssh") => fleet.write("hosts/a/host.toml", example),
            () => fleet.write("hosts/a/host.toml", format!("ssh = \"a.example.org\"\n{example}")),
        }
        fleet.run("check", 0);
    }
    let schema: serde_json::Value = serde_json::from_str(&Fleet::with("").run("generate schema", 0)).unwrap();
    let tables = schema["$defs"].as_object().unwrap().values().chain([&schema]);
    for key in tables.filter_map(|table| table["properties"].as_object()).flat_map(|keys| keys.keys()) {
        assert!(manual.contains(&format!("`{key}`")) || manual.contains(&format!("[{key}]")), "the manual lacks {key}");
    }
}

#[test]
fn a_setting_of_a_few_words_names_them() {
    for value in ["true", "{}", "[]"] {
        let fleet = Fleet::with(&format!("check_from = 1\n{}", SITE.replace("\"none\"", value)));
        fleet.refuses(&[
            ("hosts/a/host.toml:2:", "\"workstation\""),
            ("hosts/a/host.toml:6:", "`tls` must be one of \"acme\", \"own\", \"none\""),
        ]);
    }
}

#[test]
fn routes_are_refused_beside_a_copy_of_the_first_nginx_templates() {
    let fleet = Fleet::with(&format!("{SITE}redirects = \"_redirects\"\n"));
    fleet.write("hosts/a/_redirects", "/d/* /x/:splat\n");
    fleet.run("check", 0);
    fleet.write("templates/redirects-http.conf", include_str!("redirects/released/redirects-http.conf"));
    fleet.refuses(&[("hosts/a/_redirects", "the fleet's own nginx templates")]);
}

#[test]
fn a_path_in_a_nix_flag_that_a_fleet_does_not_send_is_refused_or_named() {
    let fleet = Fleet::with("");
    for command in ["deploy -- -Ilib=blog", "plan -- --override-input a ./blog", "rebuild -I lib=./blog"] {
        assert!(fleet.run(command, 2).contains("blog, which is not sent to a"), "{command}");
    }
    assert!(!fleet.0.path().join("bin/ssh.ran").exists());
    let said = fleet.run(&format!("deploy -- -I lib={}", fleet.0.path().display()), 1);
    assert!(said.contains("which is read on a, and not here"), "{said}");
}

#[test]
fn the_advice_for_a_tracked_secrets_nix_names_a_way_to_keep_it() {
    let fleet = Fleet::with("");
    fleet.write("secrets.nix", "import ./keys/rules.nix\n");
    let track = Command::new("sh").args(["-ec", "git init -q; git add secrets.nix"]).current_dir(&fleet.0).status();
    assert!(track.unwrap().success());
    assert!(fleet.run("check", 2).contains("put sidecar = \"other.nix\" in honeyctl.toml"));
    fleet.write("honeyctl.toml", "format = 1\nsidecar = \"other.nix\"\n");
    fleet.run("check", 0);
}

#[test]
fn every_mistake_is_reported_at_once_with_its_line() {
    let fleet = Fleet::with(&format!(
        "lease = \"60\"\ntgas = []\n{SITE}markdwon = true\nredirects = \"none.csv\"\n[[check]]\ntcp = 70000\n[[check]]\nunit = \"a.service\"\nbody = \"x\"\n"
    ));
    fleet.write("hosts/a/nixos/configuration.nix", "{\n  motd = ''\n    hello;\n}\n");
    fleet.write("hosts/d/host.toml", "ssh = \"d.example.org\"\n");
    fleet.write("hosts/d/nixos/configuration.nix", "{ imports = [ ./more.nix ]; }");
    fleet.write("hosts/d/nixos/more.nix", "{\n  list = [ 1 ];\n    ++ [ 2 ];\n}\n");
    fleet.write("hosts/b/host.toml", format!("ssh = \"b.example.org\"\n{}", SITE.replace("\"none\"", "\"acem\"")));
    fleet.write("hosts/c/host.toml", "\nssh = c.example.org\n");
    fleet.refuses(&[
        ("hosts/a/host.toml:2:", "whole number"),
        ("hosts/a/host.toml:3:", "did you mean `tags`"),
        ("hosts/a/host.toml:8:", "did you mean `markdown`"),
        ("hosts/a/host.toml:9:", "hosts/a/none.csv"),
        ("hosts/a/host.toml:11:", "70000"),
        ("hosts/a/host.toml:14:", "`body` means nothing"),
        ("hosts/a/nixos/configuration.nix:2:", "''"),
        ("hosts/b/host.toml:5:", "did you mean `acme`"),
        ("hosts/c/host.toml:2:", "quot"),
        ("hosts/d/nixos/more.nix:2:", "++"),
    ]);
    let errors: serde_json::Value =
        serde_json::from_slice(&fleet.command("check c --json").output().unwrap().stdout).unwrap();
    assert_eq!((&errors["errors"][0]["file"], &errors["errors"][0]["line"]), (&"hosts/c/host.toml".into(), &2.into()));
}

#[test]
fn each_host_has_its_own_mistakes_told_in_the_users_words() {
    let fleet = Fleet::with("ignore_units = \"*.map\"\ntags = [\"db\"]\n");
    fleet.write("hosts/b/host.toml", "ssh = \"b.example.org\"\n[[check]]\nretries = 1\n");
    fleet.refuses(&[("hosts/a/host.toml:2:", "\"*.map\""), ("hosts/b/host.toml:2:", "add one")]);
    fleet.write("hosts/a/host.toml", "ssh = \"a.example.org\"\ntags = [\"db\", \"web \"]\n");
    fleet.write("hosts/b/host.toml", "ssh = \"b.example.org\"\ntags = [\"web\"]\n");
    assert!(fleet.run("check @web", 2).contains("hosts/a/host.toml:2"));
}

#[test]
fn check_finds_each_mistake_of_a_large_fleet_once_and_in_order() {
    let fleet = Fleet::with("");
    for n in 1..=80 {
        fleet.write(&format!("hosts/h{n}/host.toml"), "ssh = \"h.example.org\"\nimports = [\"modules/m.nix\"]\n");
    }
    fleet.write("modules/m.nix", "{ }");
    assert!(fleet.run("check", 0).contains("81 hosts"));
    let broken = ["modules/m.nix", "hosts/h2/nixos/configuration.nix", "hosts/h80/nixos/configuration.nix"];
    broken.iter().for_each(|file| fleet.write(file, "{"));
    let text = fleet.run("check", 2);
    let named: Vec<_> = text.lines().filter_map(|line| line.strip_prefix("error: ")?.split(':').next()).collect();
    assert_eq!(named, broken);
}

#[test]
fn a_mistake_in_the_defaults_is_blamed_on_them_once() {
    let fleet = Fleet::with("");
    fleet.write("hosts/b/host.toml", "tags = []\n");
    fleet.write("honeyctl.toml", "format = 1\n[defaults]\nlaese = 9\n");
    fleet.refuses(&[("honeyctl.toml:3:", "`lease`"), ("hosts/b/host.toml:1:", "`ssh` is missing")]);
    fleet.write("honeyctl.toml", "format = 2\nnovel = true\n");
    fleet.refuses(&[("honeyctl.toml:1:", "newer honeyctl")]);
}

#[test]
fn a_template_of_the_users_own_is_checked_like_any_input() {
    let fleet = Fleet::with(SITE);
    fleet.write("hooks/post-receive.j2", "#!/bin/sh\n\necho {{ site.domian }}\n");
    fleet.write(
        "templates/configuration.nix.j2",
        "{\n{% if true %}\n  a = {{ true }};\n{% endif %}\n  b = [ 1 ];\n  ++ [ 2 ];\n}\n",
    );
    fleet.refuses(&[("hooks/post-receive.j2:3:", "domian"), ("templates/configuration.nix.j2:5:", "++")]);
}

#[test]
fn what_is_missing_or_would_do_harm_is_refused() {
    let sync = |to: &str| format!("[[sync]]\nfrom = \".\"\nto = \"{to}\"\n");
    for to in [
        "/",
        "/home",
        "/home/ops",
        "/home/ops/.ssh",
        "/root",
        "/var",
        "/var/lib",
        "/srv",
        "/etc/nixos",
        "/srv/honeyctl/x",
        "/srv/a/../b",
        "~/bin",
    ] {
        Fleet::with(&sync(to)).refuses(&[("hosts/a/host.toml:4:", to)]);
    }
    Fleet::with(&(sync("/srv/a") + &sync("/srv/a/b"))).refuses(&[("hosts/a/host.toml:7:", "overlaps /srv/a")]);
    Fleet::with(&SITE.replace("../../blog", "nowhere")).refuses(&[("hosts/a/host.toml:4:", "not a git repository")]);
    Fleet::with(&SITE.replace("example.org", "a;b.example.org")).refuses(&[("hosts/a/host.toml:3:", "not a domain")]);
    Fleet::with("[[secret]]\nname = \"a\"\nmode = \"0444\"\n")
        .refuses(&[("hosts/a/host.toml:4:", "nothing for others")]);
    Fleet::with("previous_ssh = \"-oProxyCommand=x\"\n").refuses(&[("hosts/a/host.toml:2:", "SSH destination")]);
    let fleet = Fleet::with("");
    fleet.write("hosts/a/nixos/configuration.nix", "{\n  imports = [\n    ./lost.nix\n  ];\n}\n");
    fleet.refuses(&[("hosts/a/nixos/configuration.nix:3:", "./lost.nix")]);
}

#[test]
fn a_byte_order_mark_and_crlf_change_nothing_that_is_rendered() {
    let rendered = |saved: fn(&str) -> String| {
        let fleet = Fleet::with("");
        fleet.write("honeyctl.toml", saved("format = 1\n"));
        fleet.write(
            "hosts/a/host.toml",
            saved(&format!("ssh = \"a.example.org\"\n{SITE}pre_build = ['''\none\ntwo''']\n")),
        );
        fleet.write("hosts/a/nixos/configuration.nix", saved("{\n  motd = ''\n    hello\n  '';\n}\n"));
        fleet.run("render a --out out", 0);
        fleet.read("out/.rendered").lines().map(|path| fleet.read(&format!("out/{path}"))).collect::<Vec<_>>()
    };
    assert_eq!(rendered(|text| format!("\u{feff}{}", text.replace('\n', "\r\n"))), rendered(str::to_owned));
}

#[test]
fn render_replaces_only_its_own_earlier_files() {
    let fleet = Fleet::with(SITE);
    fleet.run("render --out out", 0);
    fleet.write("hosts/a/host.toml", "ssh = \"a.example.org\"\n");
    fleet.run("render --out out", 0);
    assert!(!fleet.0.path().join("out/hooks/example.org/post-receive").exists());
    fleet.write("mine/nixos/configuration.nix", "mine");
    fleet.run("render --out mine", 2);
    assert_eq!(fleet.read("mine/nixos/configuration.nix"), "mine");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let fleet = Fleet::with("");
    for arguments in ["check", "generate man", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = fleet.command(arguments).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]), "{arguments}");
    }
}
