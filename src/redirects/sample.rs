//! Which of a map's rules are asked for once it is live.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::{Entry, Probe};

/// Up to so many new or changed rules are all asked for; of more, so many are picked evenly.
const CHANGED_RULES: usize = 200;
/// How many of the other rules are asked for.
const OTHER_RULES: usize = 3;

pub enum Rules<'a> {
    All,
    Sample,
    /// These, which are new, and a sample of the others.
    New(&'a [Entry]),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    /// The rule that takes the front page away, if one does.
    pub front: Option<Probe>,
    pub of_domain: Vec<Probe>,
    /// Each with the name that it is for.
    pub of_aliases: Vec<(String, Probe)>,
}

impl Sample {
    pub fn of(entries: &[Entry], rules: &Rules) -> Self {
        let new: HashSet<_> = if let Rules::New(new) = rules { new.iter().collect() } else { HashSet::new() };
        let asked = entries.iter().filter(|entry| entry.can_be_asked());
        let (changed, others): (Vec<_>, Vec<_>) = asked.partition(|entry| new.contains(entry));
        let front = changed.iter().chain(&others).find(|entry| entry.is_front()).and_then(|entry| entry.probe());
        let most = if matches!(rules, Rules::All) { others.len() } else { OTHER_RULES };
        let picked = evenly(changed, CHANGED_RULES).chain(evenly(others, most));
        let of_domain = picked.filter(|entry| !entry.is_front()).filter_map(Entry::probe);
        let of_aliases = entries.iter().filter_map(Entry::alias_probe).map(|(name, probe)| (name.to_owned(), probe));
        Self {
            front,
            of_domain: of_domain.collect(),
            of_aliases: evenly(of_aliases.collect(), CHANGED_RULES).collect(),
        }
    }
}

fn evenly<T>(items: Vec<T>, most: usize) -> impl Iterator<Item = T> {
    let total = items.len();
    let picks = move |at: usize| total <= most || at * most / total != (at + 1) * most / total;
    items.into_iter().enumerate().filter(move |(at, _)| picks(*at)).map(|(_, item)| item)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sample_has_its_stated_size_and_reaches_the_end() {
        let picked: Vec<_> = super::evenly((0..1000).collect(), 200).collect();
        assert_eq!((picked.len(), picked.last()), (200, Some(&999)));
        assert_eq!(super::evenly(vec![1, 2], 3).count(), 2);
    }
}
