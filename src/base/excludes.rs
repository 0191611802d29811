//! What a sync leaves alone. The patterns are kept to those that rsync and we read alike.

use std::path::Path;

#[derive(Debug, Clone)]
pub struct Excludes {
    /// As rsync takes them: one with a slash begins with one.
    pub patterns: Vec<String>,
    names: globset::GlobSet,
    paths: globset::GlobSet,
}

impl Excludes {
    pub fn new(given: &[String]) -> Result<Self, &'static str> {
        let (mut patterns, mut names, mut paths) =
            (Vec::new(), globset::GlobSet::builder(), globset::GlobSet::builder());
        for text in given {
            let bare = text.trim_start_matches("./").trim_matches('/');
            if bare.is_empty() || bare.contains("**") || bare.contains(['{', '}', '\\', '\n']) {
                return Err("is empty, or holds `**`, a brace, a backslash or a line break");
            }
            if bare == "!" || bare.starts_with(['+', '-']) && bare.contains(' ') {
                return Err("would be a filter rule to rsync, not a name");
            }
            let anchored = text.trim_end_matches('/').contains('/');
            patterns.push(if anchored { format!("/{bare}") } else { bare.to_owned() });
            let glob =
                globset::GlobBuilder::new(bare).literal_separator(true).build().map_err(|_| "is not a pattern")?;
            (if anchored { &mut paths } else { &mut names }).add(glob);
        }
        let built = |set: globset::GlobSetBuilder| set.build().map_err(|_| "is not a pattern");
        Ok(Self { patterns, names: built(names)?, paths: built(paths)? })
    }

    pub fn covers(&self, path: &str) -> bool {
        !self.names.is_empty() && path.split('/').any(|name| self.names.is_match(name))
            || !self.paths.is_empty() && Path::new(path).ancestors().any(|above| self.paths.is_match(above))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_excluded_anywhere_and_a_path_only_from_the_top() {
        let excludes = Excludes::new(&["__pycache__/".into(), "*.db".into(), "data/log".into()]).unwrap();
        for path in ["__pycache__/a.pyc", "x/__pycache__/a.pyc", "x/y.db", "data/log", "data/log/1"] {
            assert!(excludes.covers(path), "{path}");
        }
        for path in ["x/data/log", "y.db.py", "data/logs"] {
            assert!(!excludes.covers(path), "{path}");
        }
        assert_eq!(excludes.patterns, ["__pycache__", "*.db", "/data/log"]);
    }
}
