//! A spoken line must be heard.

use super::{Action, Check, Host, Mistake, Setting, Test, made};
use crate::quote;

pub const KEYS: &[&str] = &["voice", "every", "user"];
pub const SCRIPT: &str = include_str!("audio.sh");

/// Whose audio session speaks, unless it is the login user's.
pub fn speaker<'a>(check: &'a Check, host: &'a Host) -> Option<&'a str> {
    check.user.as_deref().or(host.spec.desktop.as_ref().map(|desktop| &*desktop.user))
}

pub fn mistakes(_: &str, check: &Check, host: &Host) -> Vec<Mistake> {
    let nobody = check.every.is_some() && speaker(check, host).is_none();
    made([(nobody, ("every", "a heartbeat has no login user to speak as", "add `user`"))])
}

pub fn test(text: &str, check: &Check, setting: &Setting) -> Test {
    let user = speaker(check, setting.host).unwrap_or(setting.login);
    let words = ["bash", "-c", SCRIPT, "audio", user, text, check.voice.as_deref().unwrap_or("")];
    Test {
        what: format!("the audio ping as {user}"),
        expected: "sound",
        repeat: quote::command(["honeyctl", "smoke", &setting.host.name]),
        action: Action::on_host(None, &words, true),
        slow: true,
    }
}
