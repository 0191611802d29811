//! A unit must be active.

use super::{Action, Check, Host, Mistake, Setting, Test, Unit};

pub const KEYS: &[&str] = &[];

pub fn mistakes(_: &Unit, _: &Check, _: &Host) -> Vec<Mistake> {
    Vec::new()
}

pub fn test(unit: &Unit, _: &Check, _: &Setting) -> Test {
    let (action, repeat) = match unit.split_once(':') {
        Some((user, unit)) => (
            Action::on_host(Some(user), &["systemctl", "--user", "is-active", "--", unit], true),
            format!("systemctl --user status {unit}  # on the host, as {user}"),
        ),
        None => (
            Action::on_host(None, &["systemctl", "is-active", "--", unit], true),
            format!("systemctl status {unit}  # on the host"),
        ),
    };
    Test { what: format!("the unit {unit}"), expected: "active", repeat, action, slow: false }
}
