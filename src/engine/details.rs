//! What a plan comes to in detail: the commits, the redirects and the changed lines. `plan` and `--ask` show it.

use anyhow::Result;

use super::Survey;
use crate::plan::{self, Plan, Step};
use crate::render::{Bundle, SystemBundle};
use crate::tree::{Entry, File};

const LARGEST_DIFFED: usize = 256 << 10;
const MOST_DIFFED: usize = 100;
const COMMITS_SHOWN: usize = 20;

/// Some of `total` lines under a title; nothing if there are none.
pub fn section(title: &str, lines: &[impl AsRef<str>], total: usize) -> String {
    if lines.is_empty() {
        return String::new();
    }
    let more = (total > lines.len()).then(|| format!("and {} more", total - lines.len()));
    let lines = lines.iter().map(AsRef::as_ref).chain(more.as_deref());
    lines.fold(format!("\n  {title}\n"), |text, line| text + "    " + line + "\n")
}

/// `diff` is that of [`file_diff`].
pub fn show(plan: &Plan, diff: &str) -> String {
    let mut text = String::new();
    for step in &plan.steps {
        let Step::Site(site) = step else { continue };
        let commits = &site.commits[..site.commits.len().min(COMMITS_SHOWN)];
        text += &section(&format!("commits of {}", site.domain), commits, site.commits.len());
        if let Some(map) = &site.redirects {
            text += &section(&format!("redirects of {}", site.domain), &map.rules, map.added + map.removed);
        }
    }
    text + &section("files", &diff.lines().collect::<Vec<_>>(), 0)
}

/// Files that not everyone may read are named, never shown.
pub async fn file_diff(survey: &mut Survey, bundle: &Bundle) -> Result<String> {
    // Each file's name for the user, its path on the host, and what it is to be.
    let mut files: Vec<(String, String, Option<&File>)> = Vec::new();
    for step in &survey.plan.steps {
        match step {
            // Before the first deploy there is nothing of ours to compare with.
            Step::System { files: changed, .. } if survey.facts.records.contains_key("system") => {
                let changed = changed.iter().map(|path| {
                    (SystemBundle::shown(path).to_owned(), format!("/etc/nixos/{path}"), bundle.system.tree.0.get(path))
                });
                files.extend(changed.filter(|(.., file)| !matches!(file, Some(File::Link(_)))));
            }
            Step::Files { to, changed, .. } => {
                let tree = bundle.syncs.iter().find(|sync| *sync.sync.to == **to).map(|sync| &sync.folder.tree);
                files.extend(changed.iter().map(|path| {
                    (format!("{to}/{path}"), format!("{to}/{path}"), tree.and_then(|tree| tree.0.get(path)))
                }));
            }
            Step::Site(plan::SiteStep { domain, .. }) | Step::Hook { domain }
                if survey.facts.release(domain, "hook") == Some("ours") =>
            {
                let hook = bundle
                    .sites
                    .iter()
                    .find(|site| *site.site.domain == **domain)
                    .and_then(|site| site.recipe.0.get("post-receive"));
                files.push((
                    format!("the hook of {domain}"),
                    format!("{}/live/site-{domain}/post-receive", crate::layout::STATE),
                    hook,
                ));
            }
            _ => {}
        }
    }
    let mut diff = String::new();
    for (at, (name, path, file)) in files.iter().enumerate() {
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
