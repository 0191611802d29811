//! A shell command must succeed.

use super::{Action, Check, Host, Mistake, Setting, Side, Test};

pub const KEYS: &[&str] = &["user", "from"];

pub fn mistakes(_: &str, _: &Check, _: &Host) -> Vec<Mistake> {
    Vec::new()
}

pub fn test(command: &str, check: &Check, setting: &Setting) -> Test {
    let user = check.user.as_deref().unwrap_or(setting.login);
    let (action, repeat) = match check.from.unwrap_or(Side::Host) {
        Side::Workstation => (Action::Here(command.to_owned()), command.to_owned()),
        Side::Host => (
            Action::on_host(Some(user), &["bash", "-c", &format!("cd 2>/dev/null; {command}")], false),
            format!("{command}  # on the host, as {user}"),
        ),
    };
    Test { what: format!("`{command}`"), expected: "status 0", repeat, action, slow: false }
}
