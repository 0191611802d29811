//! Where sudo's password comes from. It is asked for once, and serves every host that takes it.

use std::collections::BTreeMap;

use tokio::sync::Mutex;

use crate::prompt;
use crate::secrets::Secret;

pub const VARIABLE: &str = "HONEYCTL_SUDO_PASSWORD";

struct Known {
    latest: Option<Secret>,
    by_host: BTreeMap<String, Secret>,
}

static KNOWN: Mutex<Known> = Mutex::const_new(Known { latest: None, by_host: BTreeMap::new() });

/// The password to give to `host`, which has refused as many as `refused`.
pub async fn password(host: &str, refused: usize, may_ask_again: bool) -> Result<Secret, String> {
    let mut known = KNOWN.lock().await;
    let given = std::env::var(VARIABLE).ok().filter(|password| !password.is_empty()).map(Secret::from);
    let at_hand = known.by_host.get(host).or(known.latest.as_ref()).cloned().or(given);
    let password = match at_hand {
        Some(password) if refused == 0 => password,
        _ if refused > 0 && !(may_ask_again && prompt::possible() && refused < 3) => {
            return Err(format!(
                "sudo refused the password\nhelp: give the login user's password, at the prompt or in {VARIABLE}"
            ));
        }
        _ => {
            let again = if refused > 0 { "That was refused. " } else { "" };
            let Some(typed) = prompt::hidden(&format!("{again}sudo password on {host}: ")).await else {
                return Err(format!("sudo wants a password, and there is no terminal to ask on\nhelp: set {VARIABLE}"));
            };
            known.latest.insert(typed.into()).clone()
        }
    };
    if password.expose().contains(&b'\n') {
        return Err(format!("sudo's password cannot hold a line break\nhelp: mend {VARIABLE}"));
    }
    known.by_host.insert(host.to_owned(), password.clone());
    Ok(password)
}
