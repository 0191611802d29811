//! A site's redirect map, and what is worked out from it at most once.

use std::cell::OnceCell;

use crate::problem::Problem;
use crate::redirects::{self, Coverage, Entry, Rules, Sample};
use crate::tree::digest;

pub struct Map {
    pub bytes: Vec<u8>,
    pub digest: String,
    /// About the list that it was compiled from.
    pub(super) warnings: Vec<Problem>,
    pub(super) sample: OnceCell<Sample>,
    rules: OnceCell<(Vec<Entry>, Coverage)>,
}

impl Map {
    pub(super) fn new(bytes: Vec<u8>, warnings: Vec<Problem>) -> Self {
        Self { digest: digest(&bytes), bytes, warnings, sample: OnceCell::new(), rules: OnceCell::new() }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.rules().0
    }

    /// The requests that its rules answer.
    pub fn coverage(&self) -> &Coverage {
        &self.rules().1
    }

    fn rules(&self) -> &(Vec<Entry>, Coverage) {
        self.rules.get_or_init(|| redirects::entries_and_coverage(&self.bytes))
    }

    pub fn sample(&self, rules: &Rules) -> Sample {
        let pick = || Sample::of(self.entries(), rules);
        if matches!(rules, Rules::Sample) { self.sample.get_or_init(pick).clone() } else { pick() }
    }
}
