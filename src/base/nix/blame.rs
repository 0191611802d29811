//! From rnix's errors to the one mistake behind them. A parser stumbles well after an open string or bracket, so
//! those are traced back by how the text is laid out. Every message is fixed text: none can leak the file.

use rnix::SyntaxKind::{self, *};
use rnix::{ParseError, SyntaxNode};

use super::start;
use crate::problem::Problem;
use crate::text::line_of;

#[derive(Clone, Copy)]
pub struct Token {
    kind: SyntaxKind,
    start: usize,
    end: usize,
}

pub struct Mistake {
    offset: usize,
    message: &'static str,
    help: &'static str,
}

impl Mistake {
    pub fn into_problem(self, text: &str, shown: &str) -> Problem {
        Problem::at(shown, line_of(text, self.offset), self.message, self.help)
    }
}

const fn at(offset: usize, message: &'static str, help: &'static str) -> Mistake {
    Mistake { offset, message, help }
}

pub const EMPTY: Mistake = at(0, "there is no Nix expression in this file", "write at least `{ }`");

const TOO_DEEP: Mistake =
    at(0, "expressions are nested or chained too deeply", "move inner parts into `let` bindings or other files");

/// To be asked before parsing, whose time grows with the square of the depth. The tokens of all unfinished
/// bindings stand in for the depth; those of a list or a string lie side by side, and do not count.
pub fn too_deep(tokens: &[Token]) -> Option<Mistake> {
    const LIMIT: usize = 4000;
    let mut outer = Vec::new();
    let (mut flat, mut base, mut depth) = (false, 0, 0);
    for token in tokens {
        match token.kind {
            TOKEN_L_BRACE | TOKEN_L_BRACK | TOKEN_L_PAREN | TOKEN_INTERPOL_START | TOKEN_STRING_START => {
                outer.push((flat, base, depth + usize::from(!flat)));
                depth += 1;
                (flat, base) = (matches!(token.kind, TOKEN_L_BRACK | TOKEN_STRING_START), depth);
            }
            TOKEN_R_BRACE | TOKEN_R_BRACK | TOKEN_R_PAREN | TOKEN_INTERPOL_END | TOKEN_STRING_END => {
                (flat, base, depth) = outer.pop().unwrap_or_default();
            }
            TOKEN_SEMICOLON | TOKEN_COMMA => depth = base,
            kind => depth += usize::from(!flat || kind == TOKEN_OR),
        }
        if depth > LIMIT {
            return Some(Mistake { offset: token.start, ..TOO_DEEP });
        }
    }
    None
}

/// The tokens that matter. rnix skips any Unicode space, but Nix only four, so the others become errors here.
pub fn tokens(text: &str) -> Vec<Token> {
    let mut end = 0;
    let place = |(kind, token): (SyntaxKind, &str)| {
        let start = end;
        end += token.len();
        match kind {
            TOKEN_COMMENT => None,
            TOKEN_WHITESPACE => {
                let odd = token.find(|c| !matches!(c, ' ' | '\t' | '\r' | '\n'))?;
                Some(Token { kind: TOKEN_ERROR, start: start + odd, end })
            }
            _ => Some(Token { kind, start, end }),
        }
    };
    rnix::tokenize(text).filter_map(place).collect()
}

pub fn first_mistake(text: &str, tokens: &[Token], root: &SyntaxNode, errors: &[ParseError]) -> Option<Mistake> {
    if tokens.is_empty() {
        return Some(EMPTY);
    }
    if errors.contains(&ParseError::RecursionLimitExceeded) {
        return Some(TOO_DEEP);
    }
    let (stumble, wanted) = stumble(text, tokens, root, errors)?;
    if let Some(string) = open_string(text, tokens).filter(|string| string.offset <= stumble) {
        return Some(string);
    }
    let local = near(text, tokens, root, stumble, wanted);
    let is_stray = tokens.iter().any(|token| token.start == stumble && token.kind == TOKEN_ERROR);
    Some(unbalanced(text, tokens).filter(|bracket| bracket.offset <= stumble && !is_stray).unwrap_or(local))
}

/// Where parsing first fails, and what would have fitted there.
fn stumble<'a>(
    text: &str,
    tokens: &[Token],
    root: &SyntaxNode,
    errors: &'a [ParseError],
) -> Option<(usize, &'a [SyntaxKind])> {
    let reported = errors.iter().map(|error| match error {
        ParseError::UnexpectedWanted(_, range, wanted) => (range.start().into(), &**wanted),
        ParseError::Unexpected(range)
        | ParseError::UnexpectedExtra(range)
        | ParseError::UnexpectedDoubleBind(range)
        | ParseError::DuplicatedArgs(range, _) => (range.start().into(), &[][..]),
        ParseError::UnexpectedEOFWanted(wanted) => (text.len(), &**wanted),
        _ => (text.len(), &[][..]),
    });
    // rnix takes any token at all for a `)`.
    let parens = root.descendants().filter(|node| node.kind() == NODE_PAREN).filter_map(|node| node.last_token());
    let parens = parens.filter(|last| last.kind() != TOKEN_R_PAREN).map(|last| (start(last), &[TOKEN_R_PAREN][..]));
    let strays = tokens.iter().filter(|token| token.kind == TOKEN_ERROR).map(|token| (token.start, &[][..]));
    reported.chain(parens).chain(strays).min_by_key(|(offset, _)| *offset)
}

fn line_before(text: &str, offset: usize) -> &str {
    text[..offset].rsplit('\n').next().unwrap_or_default()
}

/// The first string that never ends, or that ends at a quote which looks meant to open the next one.
fn open_string(text: &str, tokens: &[Token]) -> Option<Mistake> {
    let blame = |opener: &Token| match &text[opener.start..opener.end] {
        "''" => at(opener.start, "the `''` string that opens here is not closed", "end it with `'';`"),
        _ => at(
            opener.start,
            "the `\"` string that opens here is not closed",
            "end it with `\"`; within it, write `\\\"` for a quote, `\\\\` for a backslash and `\\${` for `${`",
        ),
    };
    let mut open = Vec::new();
    for token in tokens {
        if token.kind == TOKEN_STRING_START {
            open.push(token);
        } else if token.kind == TOKEN_STRING_END
            && let Some(opener) = open.pop()
            && text[opener.end..token.start].contains('\n')
            && looks_like_an_opener(text, token)
        {
            return Some(blame(opener));
        }
    }
    open.pop().map(blame)
}

fn looks_like_an_opener(text: &str, quote: &Token) -> bool {
    let (before, after) = (line_before(text, quote.start), &text[quote.end..]);
    if after.trim_start().starts_with([';', ')', ']', '}', '+', ',']) {
        return false;
    }
    let text_follows = after.starts_with(|c: char| !c.is_whitespace() && c != '#');
    text_follows || !before.trim().is_empty() && before.ends_with([' ', '=', '(', '['])
}

/// The bracket that has no partner. Counting finds only the outermost; the first pair whose two halves are
/// indented differently shows where the count really went wrong.
fn unbalanced(text: &str, tokens: &[Token]) -> Option<Mistake> {
    let unclosed = |opener: &Token| match opener.kind {
        TOKEN_L_BRACE => at(opener.start, "the `{` that opens here is not closed", "add its `}`"),
        TOKEN_L_BRACK => at(opener.start, "the `[` that opens here is not closed", "add its `]`"),
        TOKEN_L_PAREN => at(opener.start, "the `(` that opens here is not closed", "add its `)`"),
        _ => at(
            opener.start,
            "the `${` that opens here is not closed",
            "add its `}`; for a plain `${`, write `\\${` within \"…\" and `''${` within ''…''",
        ),
    };
    let unopened =
        |closer: &Token| at(closer.start, "this closing bracket has no opening one", "remove it, or add its partner");
    let indent = |token: &Token| line_before(text, token.start).bytes().take_while(u8::is_ascii_whitespace).count();
    let partner = |kind| match kind {
        TOKEN_L_BRACE => Some(TOKEN_R_BRACE),
        TOKEN_L_BRACK => Some(TOKEN_R_BRACK),
        TOKEN_L_PAREN => Some(TOKEN_R_PAREN),
        TOKEN_INTERPOL_START => Some(TOKEN_INTERPOL_END),
        _ => None,
    };
    let surplus = |closer| {
        let count = |test: &dyn Fn(SyntaxKind) -> bool| tokens.iter().filter(|token| test(token.kind)).count();
        count(&|kind| kind == closer) > count(&|kind| partner(kind) == Some(closer))
    };

    let mut open: Vec<&Token> = Vec::new();
    // Pairs whose closer begins its line, further left or further right than the opener's line.
    let (mut left, mut right) = (Vec::new(), Vec::new());
    let of_kind = |pairs: &[Token], kind| pairs.iter().copied().find(|token| token.kind == kind);
    for token in tokens {
        if partner(token.kind).is_some() {
            open.push(token);
        } else if matches!(token.kind, TOKEN_R_BRACE | TOKEN_R_BRACK | TOKEN_R_PAREN | TOKEN_INTERPOL_END) {
            match open.pop() {
                Some(opener) if partner(opener.kind) == Some(token.kind) => {
                    if text[..token.start].trim_end_matches([' ', '\t']).ends_with('\n') {
                        left.extend((indent(token) < indent(opener)).then_some(*opener));
                        right.extend((indent(token) > indent(opener)).then_some(*token));
                    }
                }
                Some(opener) if !surplus(token.kind) => {
                    return Some(unclosed(&of_kind(&left, opener.kind).unwrap_or(*opener)));
                }
                _ => return Some(unopened(&of_kind(&right, token.kind).unwrap_or(*token))),
            }
        }
    }
    open.pop().map(|opener| unclosed(&of_kind(&left, opener.kind).unwrap_or(*opener)))
}

/// A mistake that lies at the token where parsing fails, or just before it.
fn near(text: &str, tokens: &[Token], root: &SyntaxNode, offset: usize, wanted: &[SyntaxKind]) -> Mistake {
    let before = |offset| tokens.iter().rfind(|token| token.start < offset);
    let end_before = |offset| before(offset).map_or(0, |token| token.end - 1);
    let no_semicolon = |offset| at(end_before(offset), "a `;` is missing", "end the value on this line with `;`");
    let found = tokens.iter().find(|token| token.start >= offset).map(|token| token.kind);
    match (before(offset).map(|token| token.kind), found) {
        (_, Some(TOKEN_ERROR)) => stray(&text[offset..], offset),
        (Some(TOKEN_SEMICOLON), Some(TOKEN_CONCAT)) => at(
            end_before(offset),
            "a `;` ends the value before `++`",
            "remove it: only the last list is followed by `;`",
        ),
        (Some(TOKEN_SEMICOLON), Some(TOKEN_UPDATE)) => at(
            end_before(offset),
            "a `;` ends the value before `//`",
            "remove the `;` to merge two sets; a comment begins with `#`",
        ),
        (Some(TOKEN_SEMICOLON), Some(TOKEN_ADD)) => at(
            end_before(offset),
            "a `;` ends the value before `+`",
            "remove it: only the last part is followed by `;`",
        ),
        (Some(TOKEN_SEMICOLON), Some(TOKEN_SEMICOLON)) => at(offset, "there is one `;` too many", "remove it"),
        (Some(TOKEN_ASSIGN), Some(TOKEN_SEMICOLON)) => {
            at(offset, "a value is missing after `=`", "write `name = value;`")
        }
        (_, Some(TOKEN_COMMA)) => {
            at(offset, "a `,` does not belong here", "part a list's elements with spaces, and end attributes with `;`")
        }
        (_, Some(TOKEN_ASSIGN)) if wanted == [TOKEN_SEMICOLON] => no_semicolon(start_of_name(root, end_before(offset))),
        _ if wanted == [TOKEN_SEMICOLON] => no_semicolon(offset),
        _ if wanted == [TOKEN_ASSIGN] => {
            at(end_before(offset), "a `=` is missing after the name", "write `name = value;`")
        }
        _ if wanted == [TOKEN_THEN] || wanted == [TOKEN_ELSE] => {
            at(end_before(offset), "this `if` is not complete", "write `if … then … else …`, with no `;` in between")
        }
        (_, None) => at(end_before(offset), "the file ends in the middle of an expression", "complete it"),
        (_, Some(TOKEN_SEMICOLON)) => {
            at(offset, "a `;` does not belong here", "remove it, or complete what precedes it")
        }
        _ => at(
            offset,
            "Nix cannot parse this line",
            "look here and just above for a missing `;`, `=`, `in`, bracket or quote",
        ),
    }
}

/// Without its `;`, a value swallows the next attribute's name as an argument. This finds where that name begins.
fn start_of_name(root: &SyntaxNode, last_byte: usize) -> usize {
    let token = u32::try_from(last_byte).ok().and_then(|offset| root.token_at_offset(offset.into()).right_biased());
    let parts = token.into_iter().flat_map(|token| token.parent_ancestors());
    let name = |kind| matches!(kind, NODE_IDENT | NODE_STRING | NODE_DYNAMIC | NODE_ATTRPATH | NODE_SELECT);
    parts.take_while(|part| name(part.kind())).last().map_or(last_byte, start)
}

fn stray(rest: &str, offset: usize) -> Mistake {
    if rest.starts_with("/*") {
        at(offset, "the comment that opens here is not closed", "end it with `*/`")
    } else if rest.starts_with(['\'', '`', '“', '”', '„', '‘', '’']) {
        at(offset, "Nix does not know this kind of quote", "write strings between straight double quotes")
    } else if rest.starts_with(char::is_whitespace) {
        at(
            offset,
            "there is a space here that Nix does not know, such as a no-break space",
            "type the line's spaces anew",
        )
    } else if rest.starts_with(|c: char| c.is_ascii_alphanumeric() || "./~".contains(c)) {
        at(
            offset,
            "this path or number is malformed",
            "a path has no `//` and no `/` at its end; text goes in double quotes",
        )
    } else {
        at(offset, "there is a character here that Nix does not know", "remove it, or put the text in double quotes")
    }
}
