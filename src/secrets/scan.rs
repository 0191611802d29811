//! The work of the pre-commit hook: looking through what is staged for sidecars and for secrets' values.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use git2::{Delta, ErrorCode, FileMode, Index};
use memchr::memmem::Finder;

use super::checkout::{Checkout, unreadable};
use super::source::{DEADLINE, Source};
use super::{EXAMPLE, Key, Sidecar};
use crate::problem::{Problem, Problems};
use crate::quote;

/// Shorter values turn up everywhere by chance.
const SHORTEST: usize = 6;
/// Shorter values count only as a whole word. It is also the least length of a key within a longer value.
const UNMISTAKABLE: usize = 16;

/// Refuses a staged file of secrets, and a staged file that holds a value from the sidecar. Commands are not run,
/// or every commit would ask for a passphrase, so their values go unseen.
pub fn scan_staged(fleet_root: &Path) -> Result<(), Problems> {
    let Some(checkout) = Checkout::around(fleet_root).map_err(unreadable)? else { return Ok(()) };
    let mut problems = Problems::default();
    let sidecar = problems.keep(Sidecar::load(fleet_root)).unwrap_or_default();
    // `git commit -a` and `git commit FILE` stage into an index of their own.
    let index = std::env::var_os("GIT_INDEX_FILE").map(|path| checkout.top.join(path));
    problems.0.extend(scan(&checkout, &sidecar, index.as_deref()).map_err(unreadable)?);
    problems.or(())
}

fn scan(checkout: &Checkout, sidecar: &Sidecar, index: Option<&Path>) -> Result<Vec<Problem>, git2::Error> {
    let repository = &checkout.repository;
    let index = index.map_or_else(|| repository.index(), Index::open)?;
    let head = match repository.head() {
        Err(error) if error.code() == ErrorCode::UnbornBranch => None,
        head => Some(head?.peel_to_tree()?),
    };
    let own = checkout.sidecar.as_ref().map(|name| checkout.top.join(&checkout.fleet).join(name));
    let files: BTreeSet<PathBuf> =
        sidecar.files().chain(own.as_deref()).flat_map(|file| checkout.names(file)).collect();
    let needles = needles(sidecar);

    let mut problems = Vec::new();
    for change in repository.diff_tree_to_index(head.as_ref(), Some(&index), None)?.deltas() {
        let file = change.new_file();
        let has_content =
            !matches!(change.status(), Delta::Deleted | Delta::Conflicted) && file.mode() != FileMode::Commit;
        let Some(path) = file.path().filter(|_| has_content) else { continue };
        if checkout.is_sidecar(path) || files.contains(path) {
            problems.push(Problem::in_file(
                checkout.shown(path),
                "holds secrets, and is staged",
                checkout.untrack(path),
            ));
        } else if !needles.is_empty() {
            let blob = repository.find_blob(file.id())?;
            let mut found = BTreeMap::new();
            for (needle, key) in &needles {
                if let Some(offset) = find(needle, blob.content()) {
                    found.entry(key).and_modify(|first| *first = offset.min(*first)).or_insert(offset);
                }
            }
            problems.extend(found.into_iter().map(|(key, offset)| {
                Problem::at(
                    checkout.shown(path),
                    1 + memchr::memchr_iter(b'\n', &blob.content()[..offset]).count(),
                    format!("the value of the secret `{key}` is staged here"),
                    "take it out and stage the file again; if the match is chance, `git commit --no-verify` skips this check",
                )
            }));
        }
    }
    Ok(problems)
}

fn needles(sidecar: &Sidecar) -> Vec<(Finder<'static>, &Key)> {
    let mut needles = BTreeMap::new();
    for (key, entry) in sidecar.entries.iter().filter(|(_, entry)| !matches!(entry.source, Source::Command(_))) {
        // A file that is not on this workstation cannot have been copied from either.
        if let Ok(secret) = entry.source.fetch(&sidecar.root, DEADLINE) {
            for spelling in spellings(secret.expose()) {
                needles.entry(spelling).or_insert(key);
            }
        }
    }
    needles.into_iter().map(|(needle, key)| (Finder::new(&needle).into_owned(), key)).collect()
}

/// The value as it is and as a string literal would escape it, and each key-like word in it: the lines of a PEM
/// file get indented when pasted, and of `TOKEN=…` only the token gets copied.
fn spellings(value: &[u8]) -> Vec<Vec<u8>> {
    let Ok(text) = str::from_utf8(value).map(str::trim) else {
        return Vec::from_iter((value.len() >= SHORTEST).then(|| value.to_vec()));
    };
    // The example's placeholders are public, and staged along with the example.
    if text.len() < SHORTEST || EXAMPLE.contains(text) {
        return Vec::new();
    }
    let literal = quote::nix(text);
    let key_like = |word: &&str| {
        word.len() >= UNMISTAKABLE
            && word.chars().all(|c| c.is_ascii_alphanumeric() || "+/_-".contains(c))
            && word.contains(|c: char| c.is_ascii_digit())
            && word.contains(|c: char| c.is_ascii_lowercase())
    };
    let words = text.split(|c: char| c.is_whitespace() || "=\"',;".contains(c)).filter(key_like);
    words.chain([text, &literal[1..literal.len() - 1]]).map(Vec::from).collect()
}

fn find(needle: &Finder, content: &[u8]) -> Option<usize> {
    let length = needle.needle().len();
    let in_word = |offset: Option<usize>| offset.and_then(|at| content.get(at)).is_some_and(u8::is_ascii_alphanumeric);
    needle
        .find_iter(content)
        .find(|at| length >= UNMISTAKABLE || !in_word(at.checked_sub(1)) && !in_word(Some(at + length)))
}
