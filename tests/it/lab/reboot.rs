//! A reboot on trial, in virtual machines with real boot loaders. The tests look at what booted.

use super::harness::{Lab, Out, eventually, lab, vm};
use super::world::*;

const DEADLINE: u32 = 75;
const KERNEL: &str = "boot.kernelPackages = pkgs.linuxPackages_latest; boot.kernelParams = [ \"lab.mark=new\" ];";
const PANIC: &str = "boot.kernelParams = [ \"rdinit=/none\" ];";
const FALSE: &str = "[[check]]\ncommand = 'false'\nretries = 0\n";

/// Leases as a user has them: an emulated processor is slow.
fn describe_version(lab: &Lab, version: &str, nix: &str, deadline: u32) {
    change_everything_with(lab, version, nix, "");
    edit(lab, HOST, &format!("lease = {LEASE}"), &format!("boot_timeout = {deadline}"));
}

fn deploy_old(lab: &Lab) {
    describe_version(lab, "old", "", DEADLINE);
    lab.honeyctl("deploy").exits(0);
}

#[track_caller]
fn assert_no_trial_is_left(lab: &Lab) {
    let look = "grep -rlE 'honeyctl.(trial|back)' /boot/loader /boot/grub/grub{.cfg,env} 2>/dev/null || true
        find /nix/var/nix/profiles /etc/systemd/system.attached -name 'honeyctl*' 2>/dev/null || true";
    assert_eq!(lab.on("lab1", look), "");
}

/// Runs `attempt`, after which the machine must have started `boots` more times, the last into what ran before.
#[track_caller]
fn returns<T>(lab: &Lab, boots: usize, attempt: impl FnOnce() -> T) -> T {
    let (old, before) = (lab.system("lab1"), lab.boots("lab1"));
    let out = attempt();
    assert_eq!((lab.booted("lab1"), lab.profile("lab1"), lab.boots("lab1")), (old.clone(), old, before + boots));
    assert_no_trial_is_left(lab);
    out
}

#[track_caller]
fn fails(lab: &Lab, nix: &str, deadline: u32) -> Out {
    describe_version(lab, "new", nix, deadline);
    let out = returns(lab, 2, || lab.honeyctl("deploy --reboot").exits(3));
    assert_wholly(lab, "old");
    out
}

fn passes(lab: &Lab, command: &str) {
    let (old, boots) = (lab.booted("lab1"), lab.boots("lab1"));
    lab.honeyctl(command).exits(0).says("on trial");
    let new = lab.booted("lab1");
    assert!(new != old && new == lab.profile("lab1") && lab.boots("lab1") == boots + 1);
    assert_no_trial_is_left(lab);
    // What a later switch does. It must not bring the deadline back.
    let later =
        "systemctl daemon-reload; systemctl start default.target; systemctl is-active honeyctl-deadline.timer || true";
    assert_eq!(lab.on("lab1", later), "inactive");
}

fn a_panic_and_then_a_good_kernel(lab: &Lab) {
    without_sites(lab);
    lab.nix("lab1", PANIC);
    returns(lab, 2, || lab.honeyctl("rebuild --reboot").exits(3).says("did not come up"));
    assert!(lab.serial("lab1").contains("Kernel panic"));
    lab.nix("lab1", KERNEL);
    passes(lab, "deploy --reboot=if-needed");
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn grub_returns_from_a_panic_and_keeps_a_good_kernel() {
    vm("grub", a_panic_and_then_a_good_kernel);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn systemd_boot_returns_from_a_failed_unit_with_its_journal() {
    vm("systemd-boot", |lab| {
        without_sites(lab);
        lab.nix("lab1", r#"systemd.services.app = { wantedBy = [ "multi-user.target" ]; script = "echo no such device; exit 1"; };"#);
        returns(lab, 2, || lab.honeyctl("deploy --reboot").exits(3).says("app.service failed").says("no such device"));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn if_needed_switches_live_where_it_can_and_gc_keeps_what_may_be_returned_to() {
    lab(1, |lab| {
        without_sites(lab);
        let (boot, booted) = (|| lab.on("lab1", "cat /proc/sys/kernel/random/boot_id"), lab.booted("lab1"));
        let (first, mut systems) = (boot(), Vec::new());
        lab.honeyctl("doctor").exits(0).says("has no way back, as it is a container");
        lab.honeyctl("plan --reboot=if-needed").exits(0).says("reboot     not needed");
        for text in ["one", "two", "three"] {
            lab.nix("lab1", &format!("environment.etc.motd.text = \"{text}\";"));
            lab.honeyctl("deploy --reboot=if-needed").exits(0).says("no reboot is needed");
            systems.push(lab.system("lab1"));
        }
        assert_eq!(boot(), first);

        let present = |path: &String| lab.try_on("lab1", &format!("test -e {path}")).code == 0;
        let in_menu =
            |path: &String| lab.try_on("lab1", &format!("grep -rq init={path}/ /boot/loader/entries")).code == 0;
        lab.honeyctl("gc --dry-run").exits(0).says("would go   generation 2,").says("generation 3 (rollback)");
        assert!(present(&systems[0]) && in_menu(&systems[0]));
        lab.honeyctl("gc").exits(0).says("removed    generation 2,");
        assert!(!present(&systems[0]) && !in_menu(&systems[0]));
        assert!([&booted, &systems[1], &systems[2]].into_iter().all(|path| present(path) && in_menu(path)));

        lab.nix("lab1", "boot.kernelParams = [ \"quiet\" ];");
        lab.honeyctl("plan --reboot=if-needed").exits(0).says("with no way back").says("kernel-params changed");
        lab.honeyctl("deploy").exits(0).says("`honeyctl reboot lab1`");
        lab.honeyctl("reboot").exits(0).says("this reboot has no way back");
        assert!(boot() != first && lab.booted("lab1") == lab.profile("lab1"));
        lab.honeyctl("rollback").exits(0);
        assert_eq!(lab.system("lab1"), systems[2], "a rollback looks past the reboot");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_wave_whose_reboot_fails_keeps_the_next_from_rebooting() {
    lab(2, |lab| {
        without_sites(lab);
        let boots = || ["lab1", "lab2"].map(|host| lab.on(host, "cat /proc/sys/kernel/random/boot_id"));
        let (before, system) = (boots(), lab.profile("lab2"));
        lab.append(HOST, FALSE);
        lab.honeyctl("deploy --reboot --batch 1").exits(4).says("skipped");
        let after = boots();
        assert!(after[0] != before[0] && after[1] == before[1] && lab.profile("lab2") == system);
    });
}

fn good_system(lab: &Lab) {
    deploy_old(lab);
    lab.honeyctl("doctor").exits(0).says("can boot a system once");
    let (spoil, mend, why) = if lab.try_on("lab1", "test -d /boot/grub").code == 0 {
        (
            "cp -r /boot/grub /run; mount --bind /run/grub /boot/grub",
            "umount /boot/grub",
            "cannot write its environment on tmpfs",
        )
    } else {
        ("bootctl set-default @current", "bootctl set-default ''", "outranks NixOS's boot default")
    };
    lab.on("lab1", spoil);
    lab.honeyctl("doctor").says("has no way back").says(why);
    lab.on("lab1", mend);
    describe_version(lab, "new", "environment.etc.crypttab.text = \"data /dev/vdz none\\n\";", 600);
    lab.honeyctl("plan --reboot").exits(0).says("with no way back, as the disk data needs a passphrase");

    describe_version(lab, "new", KERNEL, 600);
    lab.honeyctl("plan --reboot=if-needed").exits(0).says("one boot on trial: kernel");
    passes(lab, "deploy --reboot");
    assert_wholly(lab, "new");
    lab.power("lab1", "cycle");
    assert_eq!(lab.booted("lab1"), lab.profile("lab1"));
    assert!(lab.on("lab1", "cat /proc/cmdline").contains("lab.mark=new"));
}

fn kernel_initrd_and_room(lab: &Lab) {
    deploy_old(lab);
    describe_version(
        lab,
        "new",
        r#"boot.initrd.prepend = [ "${pkgs.runCommand "ballast" { } "truncate -s 50M $out"}" ];"#,
        DEADLINE,
    );
    let boots = lab.boots("lab1");
    lab.honeyctl("deploy --reboot").exits(1).says("does not fit on /boot").says("honeyctl gc");
    assert_eq!(lab.boots("lab1"), boots);
    assert_no_trial_is_left(lab);
    assert_wholly(lab, "old");
    fails(lab, PANIC, DEADLINE).says("did not come up");
    fails(lab, "fileSystems.\"/\".device = lib.mkForce \"/dev/disk/by-label/gone\";", DEADLINE).says("did not come up");
}

fn emergency_and_hang(lab: &Lab) {
    deploy_old(lab);
    let hang = |target: &str| {
        format!(
            r#"systemd.services.stuck = {{ wantedBy = [ "{target}" ]; before = [ "{target}" ]; unitConfig.DefaultDependencies = false;
                serviceConfig.Type = "oneshot"; script = "exec sleep infinity"; }};"#
        )
    };
    fails(lab, "fileSystems.\"/data\".device = \"/dev/disk/by-label/gone\";", 45).says("did not get in within 45 s");
    fails(lab, &hang("sysinit.target"), 45);
    fails(lab, &hang("multi-user.target"), 100).says("stuck.service hangs");
}

fn no_way_in(lab: &Lab) {
    deploy_old(lab);
    let no_password = "users.mutableUsers = false; users.users.ops.initialHashedPassword = lib.mkForce null;";
    for nix in ["networking.useDHCP = false;", "services.openssh.enable = lib.mkForce false;", no_password] {
        fails(lab, nix, DEADLINE).says("did not get in");
    }
}

fn check_power_and_workstation(lab: &Lab) {
    deploy_old(lab);
    describe_version(lab, "new", KERNEL, 600);
    lab.append(HOST, FALSE);
    returns(lab, 2, || {
        lab.honeyctl("deploy --reboot").exits(3).says("`false` gave").says("journal of the failed boot")
    });
    assert_wholly(lab, "old");

    let trial_runs = || lab.try_on("lab1", "grep -q honeyctl.trial /proc/cmdline").code == 0;
    describe_version(lab, "new", KERNEL, 600);
    returns(lab, 2, || {
        let deploy = lab.spawn("deploy --reboot");
        deploy.wait_for("waiting for the host");
        eventually(200, "the trial boot", trial_runs);
        lab.power("lab1", "cycle");
        deploy.finish().exits(3);
    });
    assert_wholly(lab, "old");

    describe_version(lab, "new", KERNEL, DEADLINE);
    returns(lab, 2, || {
        let (boots, deploy) = (lab.boots("lab1"), lab.spawn("deploy --reboot"));
        deploy.wait_for("waiting for the host");
        deploy.signal("KILL");
        eventually(300, "the old system boots", || lab.boots("lab1") == boots + 2);
        lab.power("lab1", "on");
        await_guard(lab);
    });
    assert_wholly(lab, "old");
    lab.honeyctl("status").exits(0).says("was undone: the new system booted, but the workstation did not get in");
}

fn pending_reboot(lab: &Lab) {
    without_sites(lab);
    let booted = lab.booted("lab1");
    let limit = "boot.loader.grub.configurationLimit = 1; boot.loader.systemd-boot.configurationLimit = 1;";
    lab.nix("lab1", &format!("{limit} {PANIC}"));
    lab.honeyctl("deploy").exits(0).says("waits for a reboot");
    lab.honeyctl("reboot").exits(3).says("did not come up");
    assert_eq!((lab.booted("lab1"), lab.profile("lab1")), (booted.clone(), booted));
    lab.nix("lab1", &format!("{limit} {KERNEL}"));
    lab.honeyctl("deploy").exits(0).says("waits for a reboot");
    // The way back is older than what runs, and hands over to that.
    let (booted, running) = (lab.booted("lab1"), lab.system("lab1"));
    lab.nix("lab1", &format!("{limit} {PANIC}"));
    lab.honeyctl("deploy --reboot").exits(3).says("not the one that runs").says("(checked)");
    assert_eq!((lab.booted("lab1"), lab.profile("lab1"), lab.system("lab1")), (booted.clone(), booted, running));
    lab.nix("lab1", &format!("{limit} {KERNEL}"));
    lab.honeyctl("deploy").exits(0).says("waits for a reboot");
    passes(lab, "reboot");
    lab.honeyctl("deploy --reboot=if-needed").exits(0).says("unchanged");
}

/// `BOOT_TABLE=1 scripts/test whole_table` runs these.
macro_rules! whole_table {
    ($($row:ident),*) => {
        mod whole_table {$(
            mod $row {
                #[test]
                #[ignore = "needs the lab: scripts/test"]
                fn systemd_boot() {
                    crate::lab::reboot::vm("systemd-boot", crate::lab::reboot::$row);
                }

                #[test]
                #[ignore = "needs the lab: scripts/test"]
                fn grub() {
                    crate::lab::reboot::vm("grub", crate::lab::reboot::$row);
                }
            }
        )*}
    };
}

whole_table!(
    good_system,
    kernel_initrd_and_room,
    emergency_and_hang,
    no_way_in,
    check_power_and_workstation,
    pending_reboot
);
