//! A port must accept a connection.

use std::num::NonZeroU16;

use super::{Action, Check, Host, Mistake, Setting, Side, Test};

pub const KEYS: &[&str] = &["from"];

pub fn mistakes(_: &NonZeroU16, _: &Check, _: &Host) -> Vec<Mistake> {
    Vec::new()
}

pub fn test(port: &NonZeroU16, check: &Check, setting: &Setting) -> Test {
    let (action, repeat) = match check.from.unwrap_or(setting.side) {
        Side::Workstation => {
            let address = setting.address.map(|address| address.to_string()).unwrap_or_default();
            let scope = if setting.scope == 0 { String::new() } else { format!("%{}", setting.scope) };
            (Action::Connect(port.get()), format!("nc -vz {address}{scope} {port}"))
        }
        Side::Host => {
            let connect = format!("(: </dev/tcp/localhost/{port}) 2>/dev/null || ! echo no connection");
            (Action::on_host(None, &["bash", "-c", &connect], true), format!("nc -vz 127.0.0.1 {port}  # on the host"))
        }
    };
    Test { what: format!("port {port}"), expected: "a connection", repeat, action, slow: false }
}
