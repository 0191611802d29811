//! Secrets on the host, and nowhere else.

use super::harness::{Lab, eventually, lab};
use super::world::{LEASE, describe, edit, json};

const SECRETS: &str = "/var/lib/honeyctl/secrets";
/// A service whose user comes with the same deploy, and which notes what it could read each time it starts.
const READER: &str = r#"users.users.radio = { isSystemUser = true; group = "radio"; }; users.groups.radio = { };
    systemd.services.radio = {
      wantedBy = [ "multi-user.target" ];
      serviceConfig = { User = "radio"; Type = "oneshot"; RemainAfterExit = true; StateDirectory = "radio"; };
      script = "wc -c <${config.honeyctl.secrets.token.path} >>/var/lib/radio/read";
    };"#;
const TOKEN: &str =
    "[[secret]]\nname = 'token'\nowner = 'radio'\ngroup = 'radio'\nmode = '0440'\nrestart = ['radio.service']\n";

fn last_read(lab: &Lab) -> String {
    lab.on("lab1", "tail -n 1 /var/lib/radio/read")
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn secrets_arrive_before_their_services_change_with_no_rebuild_and_go_and_come_back() {
    lab(1, |lab| {
        lab.nix("lab1", READER);
        describe(lab, "", "", &format!("{TOKEN}[[secret]]\nname = 'key'\n[[secret]]\nname = 'pass'"));
        lab.honeyctl("deploy").exits(2).says("token").says("pass").never_says("connecting");
        lab.sh("printf 'a\\0\\377' >~/key").exits(0);
        let sidecar = |token: &str| {
            lab.write(
                "secrets.nix",
                &format!(
                    "{{ token = \"{token}\"; key.file = \"~/key\"; pass.command = \"echo sesame\"; other = \"x\"; }}"
                ),
            )
        };
        sidecar("12345");
        let watch = "cd /; until [ -e /tmp/stop ]; do for u in nobody ops; do runuser -u $u -- cat /var/lib/honeyctl/secrets/{token,.new} 2>/dev/null; done; sleep 0.02; done >/tmp/glimpsed";
        lab.on("lab1", &format!("systemd-run -q -E PATH=$PATH /usr/bin/bash -c '{}'", watch.replace('$', "$$")));
        lab.honeyctl("deploy").exits(0);
        assert_eq!(
            lab.on("lab1", &format!("cd {SECRETS}; stat -c '%n %U %G %a %s' *")),
            "key root root 400 3\npass root root 400 6\ntoken radio radio 440 5"
        );
        assert_eq!(lab.on("lab1", "head -n 1 /var/lib/radio/read"), "5");

        let builds = lab.builds("lab1");
        sidecar("1234567");
        assert_eq!(
            json(&lab.honeyctl("plan --json").exits(0).never_says("1234567"))["hosts"][0]["steps"][0]["names"],
            serde_json::json!(["token"])
        );
        lab.honeyctl("deploy").exits(0);
        assert_eq!((last_read(lab), lab.builds("lab1")), ("7".into(), builds));
        assert_eq!(lab.on("lab1", "touch /tmp/stop; cat /tmp/glimpsed"), "");
        lab.on("lab1", "rm /var/lib/radio/read");
        lab.power("lab1", "cycle");
        eventually(30, "the secret is there at boot", || lab.try_on("lab1", "cat /var/lib/radio/read").stdout == "7\n");
        lab.honeyctl("rollback").exits(0);
        assert_eq!(last_read(lab), "5");

        lab.nix("lab1", "");
        describe(lab, "", "", "[[secret]]\nname = 'key'");
        lab.honeyctl("deploy").exits(0);
        assert_eq!(lab.on("lab1", &format!("ls -A {SECRETS}; cat {SECRETS}/.names")), ".names\nkey\nkey");
        lab.honeyctl("rollback").exits(0);
        assert_eq!(
            lab.on("lab1", &format!("cat {SECRETS}/token; stat -c ' %U %a' {SECRETS}/token")),
            "12345 radio 440"
        );

        lab.sh("rm secrets.nix; honeyctl check && honeyctl publish && honeyctl rebuild && honeyctl status && honeyctl smoke").exits(0);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_secrets_module_is_shipped_for_root_alone_and_never_quoted() {
    lab(1, |lab| {
        lab.write("hosts/lab1/nixos/secrets.nix", "{\n  environment.etc.word.text = \"planted\";\n}\n");
        lab.honeyctl("deploy").exits(0).says("reach the Nix store");
        assert_eq!(
            lab.on("lab1", "cat /etc/word; stat -c ' %a %U' /etc/nixos/honeyctl/fleet/hosts/lab1/nixos/secrets.nix"),
            "planted 600 root"
        );
        lab.sh("honeyctl render --out ~/out && ! grep -r planted ~/out").exits(0);
        for wrong in ["environment.etc.word.text = \"planted\" + nothing;", "networking.hostName = \"planted\";"] {
            lab.write("hosts/lab1/nixos/secrets.nix", &format!("{{\n  {wrong}\n}}\n"));
            lab.honeyctl("plan").exits(0).says("secrets.nix").never_says("planted");
            lab.honeyctl("deploy").exits(1).says("secrets.nix").never_says("planted");
            lab.honeyctl("logs").exits(0).never_says("planted");
        }
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_planted_secret_is_found_nowhere_until_it_is_leaked_on_purpose() {
    lab(1, |lab| {
        // The value is put together here, so that it stands in no command line of the test's own.
        let planted = ["hunter2", "Zq81xKpL"].concat();
        let encoded = "aHVudGVyMlpxODF4S3BM";
        lab.write(
            "../patterns",
            &format!("{planted}\n{encoded}\n{}\n", std::env::var("HONEYCTL_SUDO_PASSWORD").unwrap()),
        );
        lab.sh("ssh lab1 'cat >/home/ops/patterns' <../patterns; mkdir ~/seen ~/tmp").exits(0);
        let search = || {
            let here = "grep -rlaFf ../patterns ~/seen ~/tmp . --exclude=secrets.nix; true";
            let there = "journalctl --sync; journalctl -o export >/tmp/journal
                grep -rlaFf /home/ops/patterns /nix/store /etc /var/lib/honeyctl /var/log /srv /run /tmp 2>/dev/null | grep -vE '^/var/lib/honeyctl/(secrets|history/[0-9]+/before/secrets/files)/' || true";
            lab.sh(here).stdout + &lab.on("lab1", there)
        };
        let traced = |name: &str, arguments: &str| {
            let trace = "strace -f -qq -s 100000 -e trace=execve -e signal=none";
            lab.sh(&format!(
                "{trace} -o ~/seen/{name}-argv-there $(pgrep -x 'systemd|sshd' | sed 's/^/-p/') & sleep 0.5
                 TMPDIR=~/tmp {trace} -D -o ~/seen/{name}-argv-here honeyctl {arguments} >~/seen/{name}-output 2>&1; status=$?; kill $!; wait; exit $status"
            ))
        };
        lab.nix("lab1", READER);
        describe(lab, "", "output = '.'", TOKEN);
        edit(lab, "hosts/lab1/host.toml", &format!("lease = {LEASE}"), "lease = 60");
        lab.commit_site("index.html", "hello");
        lab.write("secrets.nix", &format!("{{ token = \"{planted}\"; }}"));
        lab.sh("honeyctl plan -v >~/seen/plan 2>&1").exits(0);
        traced("deploy", "deploy -v --json").exits(0);
        lab.sh("grep -q switch-to-configuration ~/seen/deploy-argv-there && grep -q rsync ~/seen/deploy-argv-here")
            .exits(0);
        assert_eq!(lab.on("lab1", &format!("cat {SECRETS}/token")), planted);
        lab.sh("set -e; honeyctl render --out ~/seen/render; for verb in status history logs doctor; do honeyctl $verb; honeyctl $verb --json; done >~/seen/verbs 2>&1").exits(0);
        lab.append(
            "hosts/lab1/host.toml",
            &format!("[[check]]\ncommand = 'cat {SECRETS}/token; false'\nuser = 'root'\nretries = 0\n"),
        );
        lab.sh("honeyctl smoke >~/seen/smoke 2>&1; grep 'secret token' ~/seen/smoke").exits(0);
        lab.write("secrets.nix", &format!("{{ token = \"{planted}\" oops {planted}; }}"));
        lab.sh("honeyctl deploy >~/seen/error 2>&1; grep secrets.nix:1 ~/seen/error").exits(0);
        assert_eq!(search(), "");

        lab.write("secrets.nix", &format!("{{ token = \"{planted}\"; }}"));
        lab.nix("lab1", &format!("{READER} environment.etc.leak.text = \"{planted}\";"));
        describe(
            lab,
            "",
            "output = '.'",
            &format!("{TOKEN}[[check]]\ncommand = 'env true $(cat {SECRETS}/token)'\nuser = 'root'"),
        );
        traced("leak", "deploy").exits(0);
        let found = search();
        assert!(["/nix/store/", "leak-argv-there", "local.nix"].iter().all(|place| found.contains(place)), "{found}");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn hook_install_guards_commits_wherever_the_hooks_are_kept() {
    lab(1, |lab| {
        lab.write("hosts/lab1/host.toml", "ssh = 'lab1'\n");
        lab.write("secrets.nix", "{ token = \"a planted value of some length\"; }");
        lab.sh("git config core.hooksPath .githooks && honeyctl hook install && test -x .githooks/pre-commit").exits(0);
        lab.sh("git add -f secrets.nix; git commit -m Oops").exits(1).says("secrets.nix");
        lab.honeyctl("deploy").exits(2).says("git rm --cached");
        lab.append("hosts/lab1/host.toml", "# a planted value of some length\n");
        lab.sh("git reset -q; git commit -am Oops")
            .exits(1)
            .says("hosts/lab1/host.toml:2")
            .says("token")
            .never_says("planted");
        lab.write("hosts/lab1/host.toml", "ssh = 'lab1'\n");
        lab.sh("git commit -am Fine").exits(0);
        lab.sh(": >.gitignore; honeyctl deploy").exits(2).says(".gitignore");
    });
}
