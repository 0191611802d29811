//! Runs a parsed regex by backtracking, within a budget, and makes up a path that it is likely to match.

use std::ops::Range;

use super::pattern::{Node, Pattern};

const MOST_STEPS: usize = 20_000;
/// Each level takes a few stack frames.
const DEEPEST: usize = 400;

/// The regex has syntax that we do not know, or took too long.
pub struct Unsure;

type Then<'t, 'a> = &'t mut dyn FnMut(&mut Run<'a>, usize) -> bool;

struct Run<'a> {
    text: &'a [u8],
    captures: Vec<Range<usize>>,
    steps: usize,
    depth: usize,
}

impl Pattern {
    /// Where each group matched, by its number, if the regex matches.
    pub fn captures(&self, text: &[u8]) -> Result<Option<Vec<Range<usize>>>, Unsure> {
        let branches = self.branches.as_ref().map_err(|_| Unsure)?;
        let mut run = Run { text, captures: vec![0..0; self.groups + 1], steps: 0, depth: 0 };
        let last = if self.is_anchored() { 0 } else { text.len() };
        let matched = (0..=last).any(|start| run.either(branches, start, &mut |_, _| true));
        if run.steps > MOST_STEPS { Err(Unsure) } else { Ok(matched.then_some(run.captures)) }
    }

    pub fn is_anchored(&self) -> bool {
        matches!(self.branches.as_deref(), Ok([only]) if only.first() == Some(&Node::Start))
    }

    /// What every matching path starts with, in lower case. Most regexes open with a literal folder.
    pub fn opening(&self) -> Vec<u8> {
        let Ok([nodes]) = self.branches.as_deref() else { return Vec::new() };
        match nodes.iter().skip(1).find(|node| !matches!(node, Node::Ahead(..))) {
            Some(Node::Text(text, _)) if self.is_anchored() => text.to_ascii_lowercase(),
            _ => Vec::new(),
        }
    }

    pub fn sample(&self) -> Vec<u8> {
        let mut path = Vec::new();
        self.branches.iter().filter_map(|branches| branches.first()).flatten().for_each(|node| sample(node, &mut path));
        if !path.starts_with(b"/") {
            path.insert(0, b'/');
        }
        path
    }
}

fn sample(node: &Node, path: &mut Vec<u8>) {
    match node {
        Node::Byte(set) => path.extend(b"x7".iter().copied().find(|byte| set.has(*byte)).or(set.last())),
        Node::Text(text, _) => path.extend(text),
        Node::Group(branches, _) => branches.iter().take(1).flatten().for_each(|node| sample(node, path)),
        Node::Repeat { node, least, most, .. } => {
            for _ in 0..*least.max(&1).min(most) {
                if path.len() < 1000 {
                    sample(node, path);
                }
            }
        }
        _ => {}
    }
}

impl<'a> Run<'a> {
    fn either(&mut self, branches: &[Vec<Node>], at: usize, then: Then<'_, 'a>) -> bool {
        branches.iter().any(|nodes| self.all(nodes, at, then))
    }

    fn all(&mut self, nodes: &[Node], at: usize, then: Then<'_, 'a>) -> bool {
        match nodes {
            [] => then(self, at),
            [node, rest @ ..] => self.one(node, at, &mut |run, at| run.all(rest, at, then)),
        }
    }

    fn one(&mut self, node: &Node, at: usize, then: Then<'_, 'a>) -> bool {
        self.steps += if self.depth > DEEPEST { MOST_STEPS } else { 1 };
        if self.steps > MOST_STEPS {
            return false;
        }
        let text = self.text;
        let in_word = |at: usize| text.get(at).is_some_and(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
        self.depth += 1;
        let matched = match node {
            Node::Byte(set) => text.get(at).is_some_and(|byte| set.has(*byte)) && then(self, at + 1),
            Node::Text(wanted, exact_case) => {
                let same = |got: &[u8]| if *exact_case { got == wanted } else { got.eq_ignore_ascii_case(wanted) };
                text.get(at..at + wanted.len()).is_some_and(same) && then(self, at + wanted.len())
            }
            Node::Start => at == 0 && then(self, at),
            Node::End { before_newline } => {
                (at == text.len() || *before_newline && &text[at..] == b"\n") && then(self, at)
            }
            Node::Boundary(wanted) => (in_word(at.wrapping_sub(1)) != in_word(at)) == *wanted && then(self, at),
            Node::Ahead(branches, wanted) => self.either(branches, at, &mut |_, _| true) == *wanted && then(self, at),
            Node::Group(branches, None) => self.either(branches, at, then),
            Node::Group(branches, Some(number)) => self.either(branches, at, &mut |run, end| {
                let before = std::mem::replace(&mut run.captures[*number], at..end);
                let matched = then(run, end);
                if !matched {
                    run.captures[*number] = before;
                }
                matched
            }),
            Node::Repeat { node, least, most, greedy } => self.repeat(node, (*least, *most), *greedy, at, then),
        };
        self.depth -= 1;
        matched
    }

    fn repeat(
        &mut self,
        node: &Node,
        (least, most): (usize, usize),
        greedy: bool,
        at: usize,
        then: Then<'_, 'a>,
    ) -> bool {
        if let Node::Byte(set) = node {
            let longest = self.text[at..].iter().take(most).take_while(|byte| set.has(**byte)).count();
            let mut lengths = least..=longest;
            return if greedy {
                lengths.rev().any(|n| then(self, at + n))
            } else {
                lengths.any(|n| then(self, at + n))
            };
        }
        if !greedy && least == 0 && then(self, at) {
            return true;
        }
        // An empty round ends the repetition, as in PCRE.
        let mut again = |run: &mut Self, end| match end == at {
            true => then(run, end),
            false => run.repeat(node, (least.saturating_sub(1), most - 1), greedy, end, then),
        };
        most > 0 && self.one(node, at, &mut again) || greedy && least == 0 && then(self, at)
    }
}
