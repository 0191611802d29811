//! The lab's virtual machines: a real loader boots what the stand-in installs.

use super::harness::{Lab, eventually, vm};

fn boots_a_new_kernel_parameter(lab: &Lab) {
    let old = lab.booted("lab1");
    lab.on("lab1", r#"echo '{ boot.kernelParams = [ "lab.mark=new" ]; }' >/etc/nixos/local.nix"#);
    lab.on("lab1", "nixos-rebuild boot --no-reexec");
    let new = lab.profile("lab1");
    assert_ne!(new, old);

    lab.on("lab1", "systemd-run --quiet --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot");
    eventually(120, "the machine restarts", || lab.boots("lab1") == 2);
    lab.power("lab1", "on");
    lab.sh("ssh lab1 cat /proc/cmdline").exits(0).says(&format!("init={new}/init ")).says("lab.mark=new");
    assert_eq!(lab.booted("lab1"), new);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn systemd_boot_boots_the_stand_ins_entry() {
    vm("systemd-boot", boots_a_new_kernel_parameter);
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn grub_boots_the_stand_ins_entry() {
    vm("grub", boots_a_new_kernel_parameter);
}
