//! What a plan comes to in detail: the commits, the redirects and the changed lines. `plan` and `--ask` show it.

use anyhow::Result;

use super::Survey;
use crate::parts::Changed;
use crate::plan::Plan;
use crate::render::Bundle;
pub use crate::text::section;
use crate::tree::{Entry, File};

const LARGEST_DIFFED: usize = 256 << 10;
const MOST_DIFFED: usize = 100;

/// `diff` is that of [`file_diff`].
pub fn show(plan: &Plan, diff: &str) -> String {
    let text: String = plan.steps.iter().map(|step| step.details()).collect();
    text + &section("files", &diff.lines().collect::<Vec<_>>(), 0)
}

/// Files that not everyone may read are named, never shown.
pub async fn file_diff(survey: &mut Survey, bundle: &Bundle) -> Result<String> {
    let files: Vec<_> = survey.plan.steps.iter().flat_map(|step| step.files(bundle, &survey.facts)).collect();
    let mut diff = String::new();
    for (at, Changed { name, path, file }) in files.iter().enumerate() {
        let live = survey.facts.files.0.get(path);
        let private = matches!(live, Some(Entry::File { mode, .. }) if mode & 4 == 0)
            || matches!(file, Some(File::Bytes(_, mode) | File::Disk(_, mode)) if mode & 4 == 0);
        let large = matches!(file, Some(File::Disk(path, _)) if path.metadata().is_ok_and(|file| file.len() > LARGEST_DIFFED as u64));
        if private || large || at >= MOST_DIFFED || matches!(live, Some(Entry::Link(_))) {
            diff += &format!("{name} differs\n");
            continue;
        }
        let old = survey.session.read_start(path, LARGEST_DIFFED).await?;
        let new = file.map(File::bytes).transpose()?.unwrap_or_default();
        match (std::str::from_utf8(&old), std::str::from_utf8(&new)) {
            (Ok(old), Ok(new)) if old.len() < LARGEST_DIFFED && !old.contains('\0') && !new.contains('\0') => {
                diff += &similar::TextDiff::from_lines(old, new)
                    .unified_diff()
                    .context_radius(2)
                    .header(&format!("{name} (live)"), name)
                    .to_string();
            }
            _ => diff += &format!("{name} differs\n"),
        }
    }
    Ok(diff)
}
