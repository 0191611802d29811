//! Where the password for sudo, doas or run0 comes from. It is asked for once, and serves every host that takes it.

use std::collections::BTreeMap;
use std::sync::PoisonError;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::session::Login;
use crate::prompt;
use crate::secrets::Secret;

pub const VARIABLE: &str = "HONEYCTL_SUDO_PASSWORD";
/// For a deploy that changes the password.
const NEW_VARIABLE: &str = "HONEYCTL_NEW_SUDO_PASSWORD";
/// As many as sudo allows.
const TRIES: usize = 3;
/// A trial stays live while the question stands.
const TIME_TO_TYPE: Duration = Duration::from_secs(60);

struct Known {
    typed: Option<Secret>,
    typed_new: Option<Secret>,
}

/// Held while a question stands, so that other hosts wait for its answer.
static KNOWN: Mutex<Known> = Mutex::const_new(Known { typed: None, typed_new: None });
/// Those that a host has taken, the latest first. An undo brings an earlier one back.
static TAKEN: std::sync::Mutex<BTreeMap<String, Vec<Secret>>> = std::sync::Mutex::new(BTreeMap::new());

/// For a program that honeyctl starts for the user.
pub fn without_passwords(command: &mut tokio::process::Command) -> &mut tokio::process::Command {
    command.env_remove(VARIABLE).env_remove(NEW_VARIABLE)
}

fn given(variable: &str) -> Option<Secret> {
    std::env::var(variable).ok().filter(|password| !password.is_empty()).map(Secret::from)
}

/// The password to give to `tool` on `host`, which has just `refused` these.
pub async fn password(host: &str, tool: &str, refused: &[Secret], login: Login) -> Result<Secret, String> {
    let turn = timeout(if login == Login::First { Duration::MAX } else { TIME_TO_TYPE }, KNOWN.lock()).await;
    let mut known = turn.map_err(|_| "another host's question was left unanswered\nhelp: answer it, and try again")?;
    let taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner).get(host).cloned().unwrap_or_default();
    let old = if taken.is_empty() { Vec::from_iter(known.typed.clone().or(given(VARIABLE))) } else { taken };
    let new = Vec::from_iter(known.typed_new.clone().or(given(NEW_VARIABLE)));
    let at_hand = if login == Login::Proof { [new, old] } else { [old, new] }.concat();
    let untried = at_hand.into_iter().find(|password| refused.iter().all(|tried| tried.expose() != password.expose()));
    let may_ask = prompt::possible() && refused.len() < TRIES;
    let password = match (untried, login) {
        (Some(password), _) => Some(password),
        (None, Login::First) if may_ask => {
            let again = if refused.is_empty() { "" } else { "That was refused. " };
            let typed = prompt::hidden(&format!("{again}{tool} password on {host}: ")).await;
            typed.map(|typed| known.typed.insert(typed.into()).clone())
        }
        (None, Login::Proof) if may_ask => {
            let question = format!("{tool} on {host} wants another password now. Type it, or press Enter to undo: ");
            let typed = timeout(TIME_TO_TYPE, prompt::hidden(&question)).await.ok().flatten();
            typed.filter(|typed| !typed.is_empty()).map(|typed| known.typed_new.insert(typed.into()).clone())
        }
        (None, Login::First | Login::Proof | Login::Again) => None,
    };
    match password {
        Some(password) if password.expose().contains(&b'\n') => {
            Err(format!("{tool}'s password cannot hold a line break\nhelp: mend {VARIABLE}"))
        }
        Some(password) => Ok(password),
        None if login == Login::Proof => Err(format!(
            "{tool} {}. If this deploy changes the password on purpose, give the new one at the prompt or in {NEW_VARIABLE}",
            if refused.is_empty() { "wants a password now" } else { "refused the password" }
        )),
        None if refused.is_empty() => {
            Err(format!("{tool} wants a password, and there is no terminal to ask on\nhelp: set {VARIABLE}"))
        }
        None => Err(format!(
            "{tool} refused the password\nhelp: give the login user's password, at the prompt or in {VARIABLE}"
        )),
    }
}

pub fn note_taken(host: &str, password: Secret) {
    let mut all = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
    let taken = all.entry(host.to_owned()).or_default();
    taken.retain(|earlier| earlier.expose() != password.expose());
    taken.insert(0, password);
}
