//! Real FreeRDP 2 and 3 against real xrdp, through SSH tunnels. Logins are proved from xrdp's side.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use honeyctl::desktop::{Client, Login};

use super::harness::{Lab, eventually, lab};

const PASSWORD: &str = r#"pl@nted "$x" \é,7"#;
const FREERDP_2: &str = "$(command -v xfreerdp)";
/// The hosts' FreeRDP, on the libraries of their image.
const FREERDP_3: &str = r#"$(echo "$root"/usr/lib/*-linux-gnu*/ld-linux*.so.*) \
    --library-path $(echo "$root"/usr/lib/*-linux-gnu*{,/pulseaudio} | tr ' ' :) $root/usr/bin/xfreerdp3"#;

struct Desk<'a> {
    lab: &'a Lab,
    client: Client,
}

impl<'a> Desk<'a> {
    /// xrdp on lab1, tunnels to it from ports 4001 and 4002, and a client whose arguments are recorded at exec.
    fn new(lab: &'a Lab, freerdp: &str) -> Self {
        lab.on(
            "lab1",
            &format!(
                r#"echo '{{ services.xrdp = {{ enable = true; defaultWindowManager = "sleep 600"; }}; }}' >/etc/nixos/local.nix
                nixos-rebuild switch
                echo 'ops:{PASSWORD}' | chpasswd"#
            ),
        );
        Self::watching(lab, freerdp)
    }

    /// The same, for an xrdp that is there already.
    fn watching(lab: &'a Lab, freerdp: &str) -> Self {
        lab.sh(&format!(
            r#"set -e
            Xvfb -displayfd 3 -nolisten unix 3>/run/lab/display &
            ssh -fN -o ExitOnForwardFailure=yes -L 4001:127.0.0.1:3389 -L 4002:127.0.0.1:3389 lab1
            until [ -s /run/lab/display ]; do sleep 0.1; done
            root=$LAB_IMAGE/root
            mkdir /run/lab/client
            printf '%s\n' '#!/bin/sh' 'echo "$@" >>/run/lab/argv' "export DISPLAY=:$(cat /run/lab/display)" \
                "exec {freerdp} \"\$@\"" >/run/lab/client/xfreerdp
            chmod +x /run/lab/client/xfreerdp"#
        ))
        .exits(0);
        let desk = Self { lab, client: Client::find_in("/run/lab/client".as_ref(), true).unwrap() };
        desk.await_xrdp();
        desk
    }

    fn await_xrdp(&self) {
        eventually(60, "xrdp listens", || self.lab.on("lab1", "ss -ltn").contains(":3389"));
    }

    fn logins(&self) -> usize {
        self.lab.on("lab1", "journalctl -u xrdp-sesman -o cat").matches("Access permitted for user: ops").count()
    }

    /// Opens the desktop, and ends the client once xrdp has let it in.
    fn log_in(&self, host_name: &str, port: u16, flags: &[&str]) -> Result<(), String> {
        let login = Login {
            host_name: host_name.into(),
            address: "127.0.0.1".into(),
            port,
            user: "ops".into(),
            size: Some("800x600".into()),
            depth: Some(16),
            flags: flags.iter().map(|&flag| flag.into()).collect(),
        };
        let (before, password) = (self.logins(), format!("{PASSWORD}\n").into());
        let logged_in = async {
            while self.logins() == before {
                tokio::time::sleep(Duration::from_millis(300)).await;
            }
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            tokio::select! {
                ended = self.client.open(&login, &password) => Err(format!("{:#}", ended.unwrap_err())),
                waited = tokio::time::timeout(Duration::from_secs(90), logged_in) => waited.map_err(|_| "it hangs".into()),
            }
        })
    }
}

fn logs_in_and_trusts_on_first_use(lab: &Lab, freerdp: &str) {
    let desk = Desk::new(lab, freerdp);
    desk.log_in("one", 4001, &[]).unwrap();
    desk.log_in("one", 4002, &["+clipboard"]).unwrap();
    let pin = Path::new(&std::env::var("HOME").unwrap()).join(".local/state/honeyctl/rdp/one.sha256");
    let served = lab.on("lab1", "openssl x509 -in /var/lib/xrdp/cert.pem -noout -fingerprint -sha256 | cut -d= -f2");
    assert_eq!(fs::read_to_string(&pin).unwrap().trim(), served.to_lowercase());
    assert_eq!(pin.metadata().unwrap().mode() & 0o777, 0o600);

    lab.on("lab1", "rm /var/lib/xrdp/cert.pem; systemctl restart xrdp");
    desk.await_xrdp();
    let before = desk.logins();
    let changed = desk.log_in("one", 4001, &[]).unwrap_err();
    assert!(
        changed.contains("certificate has changed") && changed.contains(&format!("`rm {}`", pin.display())),
        "{changed}"
    );
    assert_eq!(desk.logins(), before);
    desk.log_in("two", 4001, &[]).unwrap();
    fs::remove_file(&pin).unwrap();
    desk.log_in("one", 4001, &[]).unwrap();

    let bad_flag = desk.log_in("one", 4001, &["/no-such-flag"]).unwrap_err();
    assert!(bad_flag.contains("check the size, the depth and the extra flags"), "{bad_flag}");

    // Without its key, xrdp falls back to RDP's own security layer, where no certificate is checked.
    lab.on("lab1", "rm /var/lib/xrdp/key.pem");
    let no_tls = desk.log_in("one", 4001, &[]).unwrap_err();
    assert!(no_tls.contains("must offer TLS"), "{no_tls}");

    lab.on("lab1", "systemctl stop xrdp");
    let down = desk.log_in("one", 4001, &[]).unwrap_err();
    assert!(down.contains("see that xrdp runs"), "{down}");

    let argv = fs::read_to_string("/run/lab/argv").unwrap();
    assert!(argv.lines().count() > 5 && !argv.contains("pl@nted"), "{argv}");
}

#[test]
#[ignore = "needs the lab, Xvfb and FreeRDP 2"]
fn freerdp_2_logs_in_and_trusts_each_host_on_first_use() {
    lab(1, |lab| {
        logs_in_and_trusts_on_first_use(lab, FREERDP_2);
        lab.sh("/run/lab/client/xfreerdp --version").says("version 2.");
    });
}

#[test]
#[ignore = "needs the lab and Xvfb"]
fn freerdp_3_logs_in_and_trusts_each_host_on_first_use() {
    lab(1, |lab| logs_in_and_trusts_on_first_use(lab, FREERDP_3));
}

#[test]
#[ignore = "needs the lab, Xvfb and FreeRDP 2"]
fn remote_opens_freerdp_2_through_a_tunnel_or_directly_with_the_password_in_no_argv() {
    lab(1, |lab| {
        let desktop = |more: &str| {
            lab.write(
                "hosts/lab1/host.toml",
                &format!("ssh = 'lab1'\n[desktop]\nuser = 'ops'\nsession = 'sleep 600'\nsize = '800x600'\n{more}\n"),
            )
        };
        desktop("password_secret = 'rdp'");
        lab.write("secrets.nix", "{ rdp.command = \"cat ~/password\"; }");
        lab.sh("echo $HONEYCTL_SUDO_PASSWORD >~/password; honeyctl deploy").exits(0);
        let desk = Desk::watching(lab, FREERDP_2);
        let reachable = || lab.sh("timeout 2 bash -c ': </dev/tcp/lab1/3389'").code == 0;
        assert!(!reachable());
        assert_eq!(lab.on("lab1", "ls /var/lib/honeyctl/secrets 2>/dev/null || true"), "");

        let alias = lab.honeyctl("remote --alias bash").exits(0).stdout;
        let _open =
            lab.spawn_sh(&format!("cd /; PATH=/run/lab/client:$PATH; shopt -s expand_aliases\n{alias}\nremote"));
        eventually(60, "xrdp lets the user in", || desk.logins() == 1);

        desktop("direct = true");
        lab.honeyctl("deploy").exits(0);
        eventually(30, "the port is open", reachable);
        let password = std::env::var("HONEYCTL_SUDO_PASSWORD").unwrap();
        super::terminal::Terminal::start(lab, "PATH=/run/lab/client:$PATH honeyctl remote")
            .shows("password of ops")
            .enter(&password);
        eventually(60, "xrdp lets the user in again", || desk.logins() == 2);
        let argv = fs::read_to_string("/run/lab/argv").unwrap();
        assert!(
            argv.contains("127.0.0.1:") && argv.contains("800x600") && !argv.contains(&format!(":{password}")),
            "{argv}"
        );
    });
}
