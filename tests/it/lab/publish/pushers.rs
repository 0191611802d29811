//! Who may push, on hosts that are strict about sudo.

use super::{commit, git, set_up};
use crate::lab::harness::{eventually, lab};
use crate::lab::world::describe;

#[test]
#[ignore = "needs the lab: scripts/test"]
fn pushes_need_neither_wheel_nor_sudo_for_the_sites_user() {
    lab(1, |lab| {
        let users = r#"users.users = lib.genAttrs [ "writer" "guest" "keeper" "owner" ] (_: { isNormalUser = true; });
            security.sudo.extraRules = [ { users = [ "keeper" ]; commands = [ "ALL" ]; } ];
            security.sudo.extraConfig = "owner ALL=(ALL:ALL) ALL\n# guest ALL=(ALL) ALL";
            systemd.services.herald = { serviceConfig.Type = "oneshot"; script = "echo >>/tmp/heard"; };"#;
        let site = "output = '.'\nafter_publish_unit = 'herald.service'";
        lab.nix("lab1", users);
        commit(lab, &[("index.html", "hello")]);
        set_up(lab, &format!("{site}\npushers = ['writer']"));
        let command = git(lab, "git config remote.lab1.receivepack").stdout;
        lab.sh(&format!("ssh lab1 'cat >/tmp/receive' <<'END'\n{} {}/repo.git\nEND", command.trim(), super::SITE))
            .exits(0);
        let push = |user: &str| lab.try_on("lab1", &format!("cd /; echo 0000 | runuser -u {user} -- sh /tmp/receive"));
        for user in ["writer", "keeper", "owner"] {
            push(user).exits(0);
        }
        push("guest").exits(1).says("to let guest push, add that name to pushers");

        // The stand-in lacks the option. On NixOS it takes away the others' right to start sudo.
        let wheel_only = r#"imports = [ { options.security.sudo.execWheelOnly = lib.mkEnableOption ""; } ];
            security.sudo.execWheelOnly = true;
            system.activationScripts.wheel = "chown :wheel /usr/bin/sudo; chmod 4550 /usr/bin/sudo";"#;
        lab.nix("lab1", &format!("{users}\n{wheel_only}"));
        lab.honeyctl("deploy").exits(1).says("writer cannot push");
        describe(lab, "", site, "");

        let doas = "security.sudo.enable = false; security.doas.enable = true;";
        let rust = "security.sudo.enable = false; security.sudo-rs.enable = true;";
        for (n, strict) in [wheel_only, rust, doas].into_iter().enumerate() {
            lab.nix("lab1", &format!("{users}\n{strict}"));
            lab.honeyctl("deploy").exits(0);
            commit(lab, &[("_redirects", &format!("/r{n} /")), ("index.html", strict)]);
            git(lab, "git push").says("is live").never_says("NOT PUBLISHED");
            assert_eq!(lab.get("lab1", &format!("/r{n}")).0, 301);
            eventually(20, "the unit has run", || lab.on("lab1", "wc -l </tmp/heard") == (n + 2).to_string());
        }
    });
}
