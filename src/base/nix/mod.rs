//! Reading Nix without Nix: a syntax check, and the few questions that honeyctl asks of the user's files.

mod blame;
mod string;

use std::path::{Component, Path, PathBuf};

use rnix::SyntaxKind::*;
use rnix::{SyntaxElement, SyntaxNode};

use crate::problem::Problem;

pub(crate) use string::literal;

/// Finds the first mistake in the syntax. The message never quotes `text`, which may hold secrets.
pub fn check(text: &str, shown: &str) -> Result<(), Problem> {
    with_tree(text, shown, |_| ())
}

/// Turns `outputs = ARGS: BODY;` into `outputs = ARGS: FUNCTION (BODY);`. Every line keeps its number, so that
/// Nix's errors still fit the user's file; `function` must therefore be one line.
pub fn wrap_flake_outputs(text: &str, shown: &str, function: &str) -> Result<String, Problem> {
    const FORM: &str =
        "write `outputs = { self, nixpkgs, ... }: { … };`, or `outputs = inputs: import ./outputs.nix inputs;`";
    with_tree(text, shown, |top| {
        let outputs = binding(&bare(top), "outputs")
            .ok_or_else(|| Problem::in_file(shown, "this is not an attribute set with `outputs`", FORM))?;
        let body = Some(bare(outputs.clone())).filter(|value| value.kind() == NODE_LAMBDA).and_then(|f| f.last_child());
        let Some(body) = body else {
            let line = Lines::of(text).at(&outputs);
            return Err(Problem::at(shown, line, "`outputs` is not a function written out in place", FORM));
        };
        let (before, rest) = text.split_at(body.text_range().start().into());
        let (body, after) = rest.split_at(body.text_range().len().into());
        // Nix reads `inputs:wrap` as a URL.
        let gap = if before.ends_with(':') { " " } else { "" };
        Ok(format!("{before}{gap}{function} ({body}){after}"))
    })?
}

/// Has `function` see a flake's inputs before its `outputs` do. The arguments are named again in front, as Nix takes
/// them for inputs. Every line keeps its number here too.
pub fn wrap_flake_inputs(text: &str, shown: &str, function: &str) -> Result<String, Problem> {
    with_tree(text, shown, |top| {
        let Some(outputs) = binding(&bare(top), "outputs").map(bare) else { return text.to_owned() };
        let entries =
            outputs.children().filter(|child| child.kind() == NODE_PATTERN).flat_map(|pattern| pattern.children());
        let names: String = entries
            .filter(|entry| entry.kind() == NODE_PAT_ENTRY)
            .filter_map(|entry| Some(format!("{}, ", entry.first_child()?)))
            .collect();
        let (before, rest) = text.split_at(outputs.text_range().start().into());
        let (outputs, after) = rest.split_at(outputs.text_range().len().into());
        format!("{before}{{ {names}... }}@honeyctl-inputs: ({outputs}) ({function} honeyctl-inputs){after}")
    })
}

/// Whether a flake.nix has `inputs.self.submodules = true`, however that is nested.
pub fn wants_submodules(text: &str) -> bool {
    let sets_it = |binding: SyntaxNode| {
        let paths =
            binding.ancestors().filter(|node| node.kind() == NODE_ATTRPATH_VALUE).filter_map(|node| node.first_child());
        let path = paths.fold(String::new(), |below, path| format!("{path}.{below}"));
        path == "inputs.self.submodules." && binding.last_child().is_some_and(|value| value.text() == "true")
    };
    with_tree(text, "", |top| top.descendants().filter(|node| node.kind() == NODE_ATTRPATH_VALUE).any(sets_it))
        .unwrap_or(false)
}

/// What a file refers to, each path with its line.
#[derive(Default)]
pub struct Outline {
    /// Those without interpolation; `<nixpkgs>` is not one.
    pub paths: Vec<(usize, String)>,
    /// Those that a module imports whatever happens: the elements of its `imports = [ … ]`, also where `++` joins
    /// that list to others.
    pub imports: Vec<(usize, String)>,
}

/// Fails as [`check`] does.
pub fn outline(text: &str, shown: &str) -> Result<Outline, Problem> {
    with_tree(text, shown, |mut module| {
        let paths = plain_paths(text, module.descendants());
        while matches!(module.kind(), NODE_LAMBDA | NODE_LET_IN | NODE_WITH | NODE_ASSERT | NODE_PAREN) {
            let Some(body) = module.last_child() else { break };
            module = body;
        }
        Outline { paths, imports: plain_paths(text, binding(&module, "imports").into_iter().flat_map(elements)) }
    })
}

/// Where `path`, written in `file`, leads; nowhere if it is not relative, or climbs above the start of `file`.
pub fn resolve(file: &Path, path: &str) -> Option<PathBuf> {
    let mut target = file.parent().filter(|_| !path.starts_with(['/', '~']))?.to_owned();
    for part in Path::new(path).components() {
        match part {
            Component::ParentDir if !target.pop() => return None,
            Component::Normal(name) => target.push(name),
            _ => {}
        }
    }
    Some(target)
}

fn elements(list: SyntaxNode) -> Vec<SyntaxNode> {
    match list.kind() {
        NODE_LIST => list.children().map(bare).collect(),
        NODE_PAREN | NODE_WITH | NODE_LET_IN => list.last_child().map(elements).unwrap_or_default(),
        NODE_BIN_OP if list.children_with_tokens().any(|part| part.kind() == TOKEN_CONCAT) => {
            list.children().flat_map(elements).collect()
        }
        _ => Vec::new(),
    }
}

fn plain_paths(text: &str, nodes: impl Iterator<Item = SyntaxNode>) -> Vec<(usize, String)> {
    let lines = Lines::of(text);
    nodes.filter_map(|node| path(&node).map(|path| (lines.at(&node), path))).collect()
}

/// The text of a path without interpolation.
pub(crate) fn path(node: &SyntaxNode) -> Option<String> {
    let plain = matches!(node.kind(), NODE_PATH_REL | NODE_PATH_ABS | NODE_PATH_HOME) && node.first_child().is_none();
    plain.then(|| node.to_string())
}

/// The expression within any parentheses.
pub(crate) fn bare(mut node: SyntaxNode) -> SyntaxNode {
    while let Some(inner) = node.first_child().filter(|_| node.kind() == NODE_PAREN) {
        node = inner;
    }
    node
}

/// The names and the value of `a."b".c = value;`, unless a name is computed.
pub(crate) fn assignment(entry: &SyntaxNode) -> Option<(Vec<String>, SyntaxNode)> {
    let names = entry.first_child().filter(|_| entry.kind() == NODE_ATTRPATH_VALUE)?.children();
    let name = |part: SyntaxNode| if part.kind() == NODE_IDENT { Some(part.to_string()) } else { literal(&part) };
    Some((names.map(name).collect::<Option<_>>()?, entry.last_child()?))
}

fn binding(set: &SyntaxNode, name: &str) -> Option<SyntaxNode> {
    let entries = set.children().filter(|_| set.kind() == NODE_ATTR_SET);
    entries.filter_map(|entry| assignment(&entry)).find(|(names, _)| names == &[name]).map(|(_, value)| value)
}

/// Line numbers for many nodes of one text.
pub(crate) struct Lines(Vec<usize>);

impl Lines {
    pub(crate) fn of(text: &str) -> Self {
        Self(memchr::memchr_iter(b'\n', text.as_bytes()).collect())
    }

    pub(crate) fn at(&self, node: &SyntaxNode) -> usize {
        1 + self.0.partition_point(|&end| end < node.text_range().start().into())
    }
}

/// Checks `text` and hands its one expression to `read`.
///
/// rnix recurses without limit on lists and chains of operators, and so does dropping its tree. No recursion is
/// deeper than the tokens are many, so the work is done on a stack sized for them; only what is used is ever paged in.
pub(crate) fn with_tree<T>(text: &str, shown: &str, read: impl FnOnce(SyntaxNode) -> T) -> Result<T, Problem> {
    const STACK_FOR_NESTING: usize = 16 << 20;
    const MOST_TOKENS: usize = 1 << 20;
    const STACK_PER_TOKEN: usize = 4 << 10;
    let tokens = blame::tokens(text);
    if let Some(mistake) = blame::too_deep(&tokens) {
        return Err(mistake.into_problem(text, shown));
    }
    let work = || {
        let parsed = rnix::Root::parse(text);
        let root = parsed.syntax();
        match (blame::first_mistake(text, &tokens, &root, parsed.errors()), root.first_child()) {
            (None, Some(top)) => Ok(read(top)),
            (mistake, _) => Err(mistake.unwrap_or(blame::EMPTY).into_problem(text, shown)),
        }
    };
    if tokens.len() > MOST_TOKENS {
        return Err(Problem::in_file(shown, "is too large to parse", "split it, or move its data to a JSON file"));
    }
    stacker::grow(STACK_PER_TOKEN * tokens.len() + STACK_FOR_NESTING, work)
}

fn start(element: impl Into<SyntaxElement>) -> usize {
    element.into().text_range().start().into()
}

#[cfg(test)]
mod tests;
