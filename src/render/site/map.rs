//! A site's redirect map, and what is worked out from it at most once.

use std::cell::{Cell, OnceCell};
use std::thread::{self, JoinHandle};

use crate::problem::Problem;
use crate::redirects::{self, Coverage, Entry, Rules, Sample};
use crate::tree::digest;

type Read = (Vec<Entry>, Coverage);

#[derive(Default)]
pub struct Map {
    pub bytes: Vec<u8>,
    pub digest: String,
    /// About the list that it was compiled from.
    pub(super) warnings: Vec<Problem>,
    sample: OnceCell<Sample>,
    rules: OnceCell<Read>,
    reader: Reader,
}

/// A thread that gives the rules, if it has read them. The program does not end before it.
#[derive(Default)]
struct Reader(Cell<Option<JoinHandle<Option<Read>>>>);

impl Reader {
    fn wait(&self) -> Option<Read> {
        self.0.take()?.join().ok()?
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.wait();
    }
}

impl Map {
    pub(super) fn new(bytes: Vec<u8>, warnings: Vec<Problem>) -> Self {
        Self { digest: digest(&bytes), bytes, warnings, ..Self::default() }
    }

    pub(super) fn known(bytes: Vec<u8>, digest: String, warnings: Vec<Problem>, sample: Sample) -> Self {
        Self { bytes, digest, warnings, sample: sample.into(), ..Self::default() }
    }

    /// Does `work` on another thread, and so reads the rules while honeyctl logs in.
    pub(super) fn meanwhile(self, work: impl FnOnce(&Self) + Send + 'static) -> Self {
        let (bytes, digest, warnings) = (self.bytes.clone(), self.digest.clone(), self.warnings.clone());
        let twin = Self { bytes, digest, warnings, ..Self::default() };
        let read = move || {
            work(&twin);
            twin.rules.into_inner()
        };
        self.reader.0.set(thread::Builder::new().spawn(read).ok());
        self
    }

    pub fn entries(&self) -> &[Entry] {
        &self.rules().0
    }

    /// The requests that its rules answer.
    pub fn coverage(&self) -> &Coverage {
        &self.rules().1
    }

    fn rules(&self) -> &Read {
        self.rules.get_or_init(|| self.reader.wait().unwrap_or_else(|| redirects::entries_and_coverage(&self.bytes)))
    }

    /// Whether [`Self::sample`] would have to wait.
    pub fn is_being_read(&self) -> bool {
        let thread = self.reader.0.take();
        let busy = thread.as_ref().is_some_and(|thread| !thread.is_finished());
        self.reader.0.set(thread);
        busy
    }

    pub fn sample(&self, rules: &Rules) -> Sample {
        let pick = || Sample::of(self.entries(), rules);
        if matches!(rules, Rules::Sample) { self.sample.get_or_init(pick).clone() } else { pick() }
    }
}
