//! The manual's links.

use std::fs;
use std::path::{Path, PathBuf};

use crate::examples::CHECKOUT;

fn pages() -> Vec<PathBuf> {
    fs::read_dir(Path::new(CHECKOUT).join("docs")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// As GitHub makes it from a heading.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for page in pages().into_iter().chain(["README.md", "lab/README.md"].map(|name| Path::new(CHECKOUT).join(name))) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let found = fs::read_to_string(target).is_ok_and(|text| {
                place.is_empty() || text.lines().any(|line| line.starts_with('#') && anchor(line) == place)
            });
            assert!(found, "{}: {link}", page.display());
        }
    }
}

#[test]
fn the_readme_leads_to_every_page() {
    let readme = fs::read_to_string(Path::new(CHECKOUT).join("README.md")).unwrap();
    for page in pages() {
        assert!(readme.contains(&format!("(docs/{})", page.file_name().unwrap().display())), "{}", page.display());
    }
}
