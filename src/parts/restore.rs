//! For a rollback: any part as an earlier deploy found it. The host has all that this needs.

use serde::Serialize;

use super::{Change, Turn};
use crate::layout::Part;
use crate::wire::calls::Job;
use crate::wire::facts::Facts;

#[derive(Debug, Clone, Serialize)]
pub struct Restore {
    pub part: Part,
    pub what: String,
    /// It becomes what the first of these found.
    pub deploys: Vec<u32>,
}

impl Restore {
    pub fn new(part: Part, deploys: Vec<u32>, facts: &Facts) -> Self {
        let what = match &part {
            Part::Site(domain) => format!("the hook of {domain}"),
            Part::Sync(_) => facts.recorded(&part, "to").map_or(part.to_string(), str::to_owned),
            Part::Secrets | Part::System => part.to_string(),
        };
        Self { part, what, deploys }
    }
}

impl Change for Restore {
    fn part(&self) -> Part {
        self.part.clone()
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        vec![("restore", format!("{}, as before deploy {}", self.what, self.deploys.first().unwrap_or(&0)))]
    }

    fn jobs(&self) -> Vec<(Turn, Job)> {
        let recall = (Turn::Stage, Job::Recall { part: self.part(), deploys: self.deploys.clone() });
        match self.part {
            Part::Secrets | Part::Sync(_) => vec![recall, (Turn::AfterSwitch, Job::Restart)],
            Part::Site(_) | Part::System => vec![recall],
        }
    }
}
