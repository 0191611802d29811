//! What the lab tests share: fleets to start from, and ways to look at a host. The fullest fleet has one of
//! everything, each part marked with a version that can be read back.

use std::fs;

use super::harness::{Lab, Out};

pub const HOST: &str = "hosts/lab1/host.toml";
pub const LEASE: u64 = 8;
const PARTS: [&str; 9] =
    ["system", "boot default", "/etc/nixos", "secret", "file", "service", "page", "redirect", "branch"];

/// Puts `settings` before, and `tables` after, the site that lab1 starts with.
pub fn describe(lab: &Lab, settings: &str, site: &str, tables: &str) {
    let source = lab.site.display();
    let ssh = if settings.contains("ssh =") { "" } else { "ssh = \"lab1\"\n" };
    let site = format!("[[site]]\ndomain = \"example.org\"\nsource = \"{source}\"\ntls = \"none\"\n{site}");
    lab.write("hosts/lab1/host.toml", &format!("{ssh}lease = {LEASE}\n{settings}\n{site}\n{tables}\n"));
}

pub fn edit(lab: &Lab, file: &str, from: &str, to: &str) {
    let text = fs::read_to_string(lab.fleet.join(file)).unwrap();
    assert!(text.contains(from), "{file} has no {from}");
    lab.write(file, &text.replace(from, to));
}

/// Leaves the fleet's folder empty, as on the first day.
pub fn start_empty(lab: &Lab) {
    lab.sh("find . -mindepth 1 -delete").exits(0);
}

/// What a person gets who rebuilds on the host by hand.
pub fn built_by_hand(lab: &Lab, host: &str) -> String {
    lab.on(host, "cd /tmp; nixos-rebuild build >&2; readlink -f result")
}

/// Names, modes, owners and content.
pub fn snapshot(lab: &Lab, folder: &str) -> String {
    lab.on("lab1", &format!("find {folder} -printf '%p %m %u %l\\n' -type f -exec sha256sum {{}} + | sort"))
}

/// Describes hosts by their address alone, as a site takes long to build.
pub fn without_sites(lab: &Lab) {
    lab.sh("for host in hosts/*; do echo \"ssh = '${host#*/}'\" >$host/host.toml; done").exits(0);
}

/// Changes every part to `version`, with more Nix and more of the site's settings. The site needs no Jekyll.
pub fn change_everything_with(lab: &Lab, version: &str, nix: &str, site: &str) {
    let tables = "[[sync]]\nfrom = \"scripts\"\nto = \"/srv/stream\"\nrestart = [\"stream.service\"]\n\
                  [[secret]]\nname = \"token\"\nrestart = [\"stream.service\"]";
    describe(lab, "", &format!("redirects = \"redirects.csv\"\noutput = '.'\n{site}"), tables);
    let service = r#"systemd.services.stream = {
        wantedBy = [ "multi-user.target" ];
        script = "cat /srv/stream/version ${config.honeyctl.secrets.token.path} | sort -u >/run/stream; exec sleep infinity";
    };"#;
    lab.nix("lab1", &format!("environment.etc.version.text = \"{version}\";\n{service}\n{nix}"));
    lab.write("secrets.nix", &format!("{{ token = \"{version}\\n\"; }}"));
    lab.write("hosts/lab1/scripts/version", &format!("{version}\n"));
    lab.write("hosts/lab1/redirects.csv", &format!("/old/,/new/\n/which,/new/?{version}\n"));
    crate::write_file(&lab.site.join("index.html"), "hello");
    lab.commit_site("version.txt", version);
}

pub fn change_everything(lab: &Lab, version: &str) {
    change_everything_with(lab, version, "", "");
}

/// Deploys version `old`, and describes version `new`.
pub fn about_to_change(lab: &Lab, nix: &str, site: &str) {
    change_everything(lab, "old");
    lab.honeyctl("deploy").exits(0);
    change_everything_with(lab, "new", nix, site);
}

/// Each part's version, as the host has it.
pub fn versions(lab: &Lab) -> Vec<String> {
    let script = r#"set +e; show() { echo "$("$@" 2>&1 | tr -d '\n')"; }
        show cat /etc/version
        if [ /nix/var/nix/profiles/system -ef /run/current-system ]; then show cat /etc/version; else echo another; fi
        show sed -n 's/.*etc.version.text = "\(.*\)";/\1/p' /etc/nixos/honeyctl/fleet/hosts/lab1/nixos/local.nix
        show cat /var/lib/honeyctl/secrets/token
        show cat /srv/stream/version
        for _ in 1 2 3 4 5 6 7 8 9 10; do [ -s /run/stream ] || sleep 0.2; done; show cat /run/stream
        show curl -s -H Host:example.org localhost/version.txt
        show curl -s -o /dev/null -w '%header{location}' -H Host:example.org localhost/which | sed 's/.*?//'
        show git -c safe.directory='*' -C /srv/honeyctl/example.org/repo.git show main:version.txt"#;
    lab.on("lab1", script).lines().map(str::to_owned).collect()
}

#[track_caller]
pub fn assert_wholly(lab: &Lab, version: &str) {
    let found: Vec<_> = PARTS.into_iter().zip(versions(lab)).collect();
    assert_eq!(found, PARTS.map(|part| (part, version.to_owned())));
}

/// A rollback leaves the branch where it is, so that no commit is lost.
#[track_caller]
pub fn assert_rolled_back_to(lab: &Lab, version: &str) {
    assert_eq!(versions(lab)[..PARTS.len() - 1], [version; PARTS.len() - 1]);
}

pub fn is_open(lab: &Lab) -> bool {
    lab.try_on("lab1", "test -L /var/lib/honeyctl/open").code == 0
}

pub fn await_guard(lab: &Lab) {
    lab.on("lab1", "timeout 100 sh -c 'while test -L /var/lib/honeyctl/open; do sleep 0.1; done'");
}

/// The outcome that the host recorded for deploy `id`.
pub fn outcome(lab: &Lab, id: u32) -> String {
    lab.on("lab1", &format!("! cd /var/lib/honeyctl/history/{id} || echo outcome.*")).replace("outcome.", "")
}

/// How often nginx has been reloaded or started.
pub fn reloads(lab: &Lab) -> usize {
    let journal = lab.on("lab1", "journalctl --sync; journalctl -u nginx -o cat");
    journal.lines().filter(|line| line.starts_with("Reloaded") || line.starts_with("Started")).count()
}

pub fn json(out: &Out) -> serde_json::Value {
    serde_json::from_str(&out.stdout).unwrap_or_else(|error| panic!("{error}: {out}"))
}
