//! The redirects of an Apache `.htaccess` file at a site's root: those of mod_alias, and of mod_rewrite where they
//! have no condition.

use std::sync::LazyLock;

use crate::redirects::address;
use crate::redirects::draft::{Draft, Row};
use crate::redirects::layout::{SAMPLE, trim};
use crate::redirects::list::CONDITION;
use crate::redirects::pattern::{Lexer, Pattern, Token, lexer, words};
use crate::redirects::report::{Fault, about, excerpt, fault};
use crate::redirects::route::{Flag, Terms};
use crate::redirects::rule::{GONE, NOT_FOUND};

static WORDS: Lexer = LazyLock::new(|| lexer(r#""(?:\\.|[^"\\])*+"|'[^']*+'|(?:\\.|[^ \t])++"#));
static TELLING: Lexer = LazyLock::new(|| {
    lexer(
        r#"(?i)^(?:Redirect(?:Match|Permanent|Temp)?\s+(?:\w+\s+)?"?[/^(]|Rewrite(?:Engine|Rule|Cond)\s|<IfModule\s)"#,
    )
});

pub fn is_htaccess(text: &str, name: &str) -> bool {
    name.ends_with("htaccess") || text.lines().take(SAMPLE).any(|line| !words(&TELLING, trim(line)).is_empty())
}

/// What earlier lines say about the next.
#[derive(Default)]
struct Context {
    /// For each open section, whether it applies to every request.
    sections: Vec<bool>,
    engine_on: bool,
    after_condition: bool,
    base: String,
    rewrites: Vec<Row>,
    aliases: Vec<Row>,
}

pub fn read(text: &str, draft: &mut Draft) {
    let mut context = Context::default();
    let (mut joined, mut first) = (String::new(), None);
    for (written, line) in text.lines().chain([""]).zip(1..) {
        let line = *first.get_or_insert(line);
        joined += written.trim_end().strip_suffix('\\').unwrap_or(written);
        if !written.trim_end().ends_with('\\') {
            let directive = trim(&joined);
            draft.at(line, |_| context.take(line, directive).map_err(about(|| excerpt(directive))));
            (joined, first) = (String::new(), None);
        }
    }
    if context.rewrites.is_empty() && context.aliases.is_empty() {
        draft.report.warn(1, "no redirect was found in this file", "check that this is the list");
    }
    if let Some(row) = context.rewrites.first().filter(|_| !context.engine_on) {
        let message = "no RewriteRule is used, since RewriteEngine is not on";
        draft.report.warn(row.line, message, "add the line RewriteEngine On");
        context.rewrites.clear();
    }
    // Wherever they stand in the file, mod_rewrite's rules come first.
    for row in context.rewrites.into_iter().chain(context.aliases) {
        draft.at(row.line, |draft| draft.add_route(row));
    }
}

fn unquoted(word: &str) -> &str {
    ['"', '\''].iter().find_map(|quote| word.strip_prefix(*quote)?.strip_suffix(*quote)).unwrap_or(word)
}

impl Context {
    fn take(&mut self, line: usize, directive: &str) -> Result<(), Fault> {
        let all = words(&WORDS, directive).into_iter().take_while(|word| !word.starts_with('#'));
        let all: Vec<&str> = all.map(unquoted).collect();
        let Some((name, args)) = all.split_first() else { return Ok(()) };
        let (name, first) = (name.to_ascii_lowercase(), args.first().copied().unwrap_or_default());
        let always = self.sections.iter().all(|always| *always);
        let conditional = || fault("has a condition, which is not supported", CONDITION);
        match name.as_str() {
            _ if name.starts_with("</") => _ = self.sections.pop(),
            _ if name.starts_with('<') => self.sections.push(name == "<ifmodule" && !first.starts_with('!')),
            "rewriteengine" => self.engine_on = first.eq_ignore_ascii_case("on"),
            "rewritebase" => self.base = first.trim_end_matches('/').into(),
            "rewritecond" => self.after_condition = true,
            "rewriterule" if std::mem::take(&mut self.after_condition) || !always => return conditional(),
            "rewriterule" => self.rewrites.push(rewrite(line, args, &self.base)?),
            "redirect" | "redirectmatch" | "redirectpermanent" | "redirecttemp" if !always => return conditional(),
            "redirect" | "redirectmatch" | "redirectpermanent" | "redirecttemp" => {
                self.aliases.push(alias(line, &name, args)?)
            }
            _ if name.contains('/') || name.starts_with("redirect") && name != "redirectrelative" => {
                return fault("is no directive that Apache knows", "write it like: Redirect 301 /old /new");
            }
            _ => {}
        }
        Ok(())
    }
}

fn status(word: &str) -> Option<u16> {
    let named = [("permanent", 301), ("temp", 302), ("seeother", 303), ("gone", GONE)];
    named.iter().find(|(name, _)| word.eq_ignore_ascii_case(name)).map(|(_, status)| *status).or(word.parse().ok())
}

fn alias(line: usize, directive: &str, args: &[&str]) -> Result<Row, Fault> {
    let given = args.first().and_then(|word| status(word));
    let status = given.unwrap_or(if directive == "redirectpermanent" { 301 } else { 302 });
    let (from, to) = match (&args[usize::from(given.is_some())..], status) {
        ([from], NOT_FOUND) => (*from, "/404.html"),
        ([from], 400..) => (*from, ""),
        ([from, to], ..400) => (*from, *to),
        _ => return fault("is not a status, a source and a target", "put quotes around a path that holds a space"),
    };
    let terms = Terms::default().with(Flag::ExactCase, true).with(Flag::KeepQuery, !to.contains('?'));
    if directive == "redirectmatch" {
        return Ok(Row { line, from: on_decoded(from)?, to: to.into(), status, terms });
    }
    if !from.starts_with('/') || from.contains('?') || address::has_escape(from.as_bytes()) {
        return fault(NEVER, DECODED);
    }
    let folder = from.ends_with('/');
    let from = address::encode_path(from.as_bytes()) + if folder { "*" } else { "" };
    let to = if status < 400 { format!("{to}:splat") } else { to.into() };
    Ok(Row { line, from, to, status, terms: terms.with(Flag::Subpaths, !folder) })
}

const NEVER: &str = "never matches, since Apache compares it with the decoded path alone";
const DECODED: &str = "delete the line, or write the path with no host, no query and no %-escapes";

fn on_decoded(regex: &str) -> Result<String, Fault> {
    if address::has_escape(regex.as_bytes()) { fault(NEVER, DECODED) } else { Ok(format!("~{regex}")) }
}

fn rewrite(line: usize, args: &[&str], base: &str) -> Result<Row, Fault> {
    let (regex, written, flags) = match *args {
        [regex, to] => (regex, to, ""),
        [regex, to, flags] if flags.starts_with('[') && flags.ends_with(']') => (regex, to, &flags[1..flags.len() - 1]),
        _ => return fault("is not a pattern, a target and flags", "write the flags like [R=301,L], with no spaces"),
    };
    let absolute = written.contains("://");
    let mut code = absolute.then_some(302);
    let (mut exact_case, mut append, mut discard, mut escape) = (true, false, false, true);
    for flag in flags.to_ascii_lowercase().split(',').map(str::trim) {
        match flag.split_once('=').unwrap_or((flag, "")) {
            ("r" | "redirect", "") => code = Some(302),
            ("r" | "redirect", word) if status(word).is_some() => code = status(word),
            ("g" | "gone", _) => code = Some(GONE),
            ("nc" | "nocase", _) => exact_case = false,
            ("qsa" | "qsappend", _) => append = true,
            ("qsd" | "qsdiscard", _) => discard = true,
            ("ne" | "noescape", _) => escape = false,
            ("" | "l" | "last" | "end", _) => {}
            _ => return fault(format!("has the flag {}, which is not supported", excerpt(flag)), CONDITION),
        }
    }
    let Some(status) = code.filter(|code| written != "-" || *code >= 400) else {
        return fault("is a rewrite, and no redirect", "delete it, or give it a target and the flag R=301");
    };
    let bare = written.replace(r"\%", "");
    if regex.starts_with('!')
        || bare.contains("${")
        || bare.as_bytes().windows(2).any(|two| matches!(two, [b'%', b'{' | b'0'..=b'9']))
    {
        return fault("uses a negation or a variable, which is not supported", "use only the captures $1 to $9");
    }
    let to = written.replace(r"\$", "%24").replace('\\', "").replace('#', if escape { "%23" } else { "#" });
    let keep = !discard && (append || !to.contains('?'));
    let to = match to.strip_suffix('?').unwrap_or(&to) {
        _ if status == NOT_FOUND => "/404.html".into(),
        to if absolute || to.starts_with('/') => to.into(),
        to => format!("{base}/{to}"),
    };
    // The pattern sees the path without its first slash.
    let pattern = Pattern::new(regex.as_bytes(), true);
    let tokens = pattern.tokens();
    let rooted: String = tokens.iter().map(|(token, word)| if *token == Token::Start { "^/" } else { word }).collect();
    let from = if rooted == regex { format!("^/.*?(?:{regex})") } else { rooted };
    let terms = Terms::default().with(Flag::ExactCase, exact_case).with(Flag::KeepQuery, keep);
    Ok(Row { line, from: on_decoded(&from)?, to, status, terms })
}
