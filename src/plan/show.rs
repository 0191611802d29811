//! A plan in words.

use std::fmt;

use super::Plan;

impl Plan {
    /// One line a change, for the history and the report.
    pub fn changes(&self) -> Vec<String> {
        self.steps.iter().flat_map(|step| step.rows()).map(|(label, text)| format!("{label} {text}")).collect()
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows: Vec<_> = self.steps.iter().flat_map(|step| step.rows()).collect();
        for label in &self.considered {
            if rows.iter().all(|(has, _)| has != label) {
                rows.push((label, "unchanged".into()));
            }
        }
        rows.sort_by_key(|(label, _)| self.considered.iter().position(|known| known == label));
        rows.extend(self.by_hand.iter().map(|edit| ("replaces", edit.what.clone())));
        rows.extend(self.notes.iter().map(|note| ("note", note.clone())));
        rows.extend(self.refusals.iter().map(|refusal| ("refused", refusal.replace('\n', "\n             "))));
        rows.iter().try_for_each(|(label, text)| writeln!(f, "  {label:<10} {text}"))
    }
}
