//! Keeping secrets out of what is shown. All that honeyctl prints passes here. What a host prints has passed
//! `without_secrets` in common.sh too, which cuts the same pieces and also knows the values of earlier deploys.

use std::borrow::Cow;
use std::sync::{PoisonError, RwLock};

use serde_json::Value;

/// A shorter piece would hide too much else, and tell what it is by that.
const SHORTEST: usize = 4;
const COMMON: [&str; 4] = ["true", "false", "null", "none"];
/// Programs go by these fields, and honeyctl fills them with words of its own.
const FIXED_FIELDS: [&str; 7] = ["host", "outcome", "step", "verdict", "part", "domain", "command"];

/// Each piece with its mask, the longest first.
static PIECES: RwLock<Vec<(String, String)>> = RwLock::new(Vec::new());

/// Each line, each value behind `=` or `:` with and without a comment, each quoted string that is no key, the password
/// of a URL, and the word after `password`.
fn pieces(value: &str) -> impl Iterator<Item = &str> {
    let of_line = |line| -> Vec<&str> {
        let line: &str = line;
        let value = line.split_once(['=', ':']).map(|(_, value)| value);
        let values = value.into_iter().chain(value.and_then(|value| Some(value.split_once(" #")?.0)));
        let values = values.map(|value| value.trim().trim_end_matches([',', ';']).trim_matches(['"', '\'']));
        let in_url = line.split("://").skip(1).filter_map(|rest| Some(rest.split_once('@')?.0.split_once(':')?.1));
        let words: Vec<_> = line.split_whitespace().collect();
        let named = words.windows(2).filter(|pair| pair[0] == "password").map(|pair| pair[1]);
        let parts: Vec<_> = line.split('"').collect();
        let quoted = parts.windows(2).skip(1).step_by(2).filter(|pair| !pair[1].trim_start().starts_with(':'));
        [line.trim()].into_iter().chain(values).chain(in_url).chain(named).chain(quoted.map(|pair| pair[0])).collect()
    };
    value.lines().flat_map(of_line).filter(|piece| piece.len() >= SHORTEST && !COMMON.contains(piece))
}

/// From now on, no output shows `value`.
pub fn learn(name: &str, value: &[u8]) {
    let Ok(value) = str::from_utf8(value) else { return };
    let mut known = PIECES.write().unwrap_or_else(PoisonError::into_inner);
    known.extend(pieces(value).map(|piece| (piece.to_owned(), format!("[secret {name}]"))));
    known.sort_by(|a, b| b.0.len().cmp(&a.0.len()).then(a.0.cmp(&b.0)));
    known.dedup_by(|a, b| a.0 == b.0);
}

pub fn text(text: &str) -> Cow<'_, str> {
    let known = PIECES.read().unwrap_or_else(PoisonError::into_inner);
    known.iter().fold(
        text.into(),
        |text, (piece, mask)| if text.contains(piece) { text.replace(piece, mask).into() } else { text },
    )
}

pub fn json(value: &mut Value) {
    match value {
        Value::String(string) => *string = text(string).into_owned(),
        Value::Array(items) => items.iter_mut().for_each(json),
        Value::Object(fields) => fields
            .iter_mut()
            .filter(|(key, _)| !FIXED_FIELDS.contains(&key.as_str()))
            .for_each(|(_, field)| json(field)),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn both_ends_hide_each_line_and_each_value_and_nothing_else() {
        let secret = "KEY=pear-slate-1\nexport OTHER='pear slate 2'\r\nDEBUG=true\n  token: pear.*3\n{\"user\": \"pear-4\", \"pass\": \"pe&ar\\\\5\"}\nab\nDB=pg://me:pear-6@db/x\nA='pear-7' # old\nmachine far login me password pear-8\n";
        let said = "a pear-slate-1/pear slate 2 pear.*3 pear-4 pe&ar\\\\5 KEY=pear-slate-1, true, user, ab, pears3 pear-6 pear-7 pear-8 login";
        let shown = "a [secret s]/[secret s] [secret s] [secret s] [secret s] [secret s], true, user, ab, pears3 [secret s] [secret s] [secret s] login";
        learn("s", secret.as_bytes());
        assert_eq!(text(said), shown);

        let state = tempfile::tempdir().unwrap();
        std::fs::create_dir(state.path().join("secrets")).unwrap();
        std::fs::write(state.path().join("secrets/s"), secret).unwrap();
        let script = format!("{}\nSTATE=$1; echo \"$2\" | without_secrets", crate::layout::COMMON_SCRIPT);
        let host = Command::new("bash").args(["-c", &script, "test"]).arg(state.path()).arg(said).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&host.stdout).trim(), shown);

        let mut value = serde_json::json!({ "hosts": [{ "host": "pear-4", "error": "no pear-4" }] });
        json(&mut value);
        assert_eq!(value, serde_json::json!({ "hosts": [{ "host": "pear-4", "error": "no [secret s]" }] }));
    }
}
