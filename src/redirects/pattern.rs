//! The regexes that people write. PCRE2, the library that nginx uses, judges and runs them; their tokens tell how
//! they start, and give a path that they are likely to match.

use std::ops::Range;
use std::sync::LazyLock;

use pcre2::bytes::{Regex, RegexBuilder};

/// Keeps a regex that backtracks without end from stalling us.
const BUDGET: &str = "(*LIMIT_MATCH=100000)";
/// What stands in for a class in a sample, the likeliest first.
const FILLERS: &[u8] = b"x7abcdefghijklmnopqrstuvwyz012345689ABCDEFGHIJKLMNOPQRSTUVWXYZ-_./~+,;=:@!$&'()*%? ";

static TOKENS: Lexer = LazyLock::new(|| {
    lexer(concat!(
        r"(?s)\\x[0-9A-Fa-f]{2}|\\?[\xC0-\xFF][\x80-\xBF]*|\\.",
        r"|\[\^?+\]?+(?:\[:\^?\w+:\]|\\.|[^\]])*+\]",
        r"|\(\?(?:[:=!]|P?<\w+>|i[:)])|\([?*]?",
        r"|(?:[*+?]|\{[\d,\t ]+\})[?+]?|."
    ))
});

/// A regex of our own, whose matches are the words of some syntax.
pub type Lexer = LazyLock<Option<Regex>>;

pub fn lexer(regex: &str) -> Option<Regex> {
    RegexBuilder::new().jit_if_available(true).build(regex).ok()
}

pub fn words<'a>(lexer: &Lexer, text: &'a str) -> Vec<&'a str> {
    let found = lexer.iter().flat_map(|regex| regex.find_iter(text.as_bytes()).map_while(Result::ok));
    found.filter_map(|word| text.get(word.start()..word.end())).collect()
}

#[derive(Debug, Clone, PartialEq)]
pub enum Flaw {
    Broken(String),
    /// Syntax that a host's PCRE may read otherwise, or for which no sample can be made.
    Unknown(String),
}

/// The regex has a flaw, or took too long.
pub struct Unsure;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Token {
    Byte(u8),
    /// A character beyond ASCII.
    Wide,
    Class,
    Start,
    End,
    Capture,
    Group,
    Ahead,
    Close,
    Or,
    /// At least so many.
    Count(usize),
    /// Takes no text: a word boundary, or a change of letter case.
    Empty,
    Unknown,
}

impl Token {
    fn of(word: &str) -> Self {
        match word.as_bytes() {
            b"^" | br"\A" => Self::Start,
            b"$" | br"\z" | br"\Z" => Self::End,
            br"\b" | br"\B" | b"(?i)" => Self::Empty,
            b"|" => Self::Or,
            b")" => Self::Close,
            b"(?:" | b"(?i:" => Self::Group,
            b"(?=" | b"(?!" => Self::Ahead,
            b"(" | [b'(', .., b'>'] => Self::Capture,
            b"." | [b'[', _, ..] | [b'\\', b'd' | b'D' | b'w' | b'W' | b's' | b'S'] => Self::Class,
            [b'*' | b'?', ..] => Self::Count(0),
            [b'+', ..] => Self::Count(1),
            [b'{', _, ..] if !word.contains([' ', '\t']) => word[1..]
                .split([',', '}'])
                .next()
                .and_then(|least| least.parse().ok())
                .map_or(Self::Unknown, Self::Count),
            br"\n" => Self::Byte(b'\n'),
            br"\r" => Self::Byte(b'\r'),
            br"\t" => Self::Byte(b'\t'),
            [b'\\', b'x', _, _] => u8::from_str_radix(&word[2..], 16).map_or(Self::Unknown, Self::Byte),
            [b'\\', byte] if !byte.is_ascii_alphanumeric() => Self::Byte(*byte),
            [byte] => Self::Byte(*byte),
            _ if !word.is_ascii() => Self::Wide,
            _ => Self::Unknown,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Pattern {
    text: String,
    regex: Result<Regex, Flaw>,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// The first of `bytes` that a class matches.
pub fn member(class: &str, bytes: &[u8]) -> Option<u8> {
    Regex::new(class).ok()?.find(bytes).ok()??.as_bytes().first().copied()
}

impl Pattern {
    pub fn new(bytes: &[u8], exact_case: bool) -> Self {
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().map(|byte| format!(r"\x{byte:02X}")));
        }
        let mut this = Self::ours(text, exact_case);
        let odd = this.tokens().into_iter().find(|(token, _)| *token == Token::Unknown);
        if let (Some((_, word)), Ok(_)) = (odd, &this.regex) {
            this.regex = Err(Flaw::Unknown(format!("an unusual {word}")));
        }
        this
    }

    /// A regex that honeyctl put together, and whose syntax is therefore known.
    pub fn ours(text: String, exact_case: bool) -> Self {
        let regex = RegexBuilder::new()
            .caseless(!exact_case)
            .build(&format!("{BUDGET}{text}"))
            .map_err(|error| Flaw::Broken(error.to_string().splitn(3, ": ").last().unwrap_or_default().to_owned()));
        Self { text, regex }
    }

    pub fn flaw(&self) -> Option<&Flaw> {
        self.regex.as_ref().err()
    }

    /// Each with its text.
    pub fn tokens(&self) -> Vec<(Token, &str)> {
        words(&TOKENS, &self.text).into_iter().map(|word| (Token::of(word), word)).collect()
    }

    pub fn groups(&self) -> usize {
        self.regex.as_ref().map_or(0, |regex| regex.captures_len() - 1)
    }

    /// The number and the name of each named group.
    pub fn names(&self) -> impl Iterator<Item = (usize, &str)> {
        let names = self.regex.iter().flat_map(Regex::capture_names).enumerate();
        names.filter_map(|(number, name)| Some((number, name.as_deref()?)))
    }

    /// The number of the group that the nginx variable `name` stands for.
    pub fn group(&self, name: &str) -> Option<usize> {
        let named = self.names().find(|known| known.1.eq_ignore_ascii_case(name)).map(|known| known.0);
        named.or(name.parse().ok()).filter(|number| (1..=self.groups()).contains(number))
    }

    /// Where each group matched, by its number, if the regex matches.
    pub fn captures(&self, text: &[u8]) -> Result<Option<Vec<Range<usize>>>, Unsure> {
        let found = self.regex.as_ref().map_err(|_| Unsure)?.captures(text).map_err(|_| Unsure)?;
        Ok(found.map(|all| (0..all.len()).map(|n| all.get(n).map_or(0..0, |one| one.start()..one.end())).collect()))
    }

    /// The tokens that no group holds. A group shows as its opening.
    fn outermost(&self) -> Vec<(Token, &str)> {
        let mut depth = 0_usize;
        let mut tokens = self.tokens();
        tokens.retain(|(token, _)| {
            let outside = depth == 0;
            depth += usize::from(matches!(token, Token::Capture | Token::Group | Token::Ahead));
            depth = depth.saturating_sub(usize::from(*token == Token::Close));
            outside
        });
        tokens
    }

    pub fn is_anchored(&self) -> bool {
        let tokens = self.outermost();
        matches!(tokens.first(), Some((Token::Start, _))) && tokens.iter().all(|(token, _)| *token != Token::Or)
    }

    /// What every matching path starts with, in lower case. Most regexes open with a literal folder.
    pub fn opening(&self) -> Vec<u8> {
        let mut opening = Vec::new();
        if self.flaw().is_some() || !self.is_anchored() {
            return opening;
        }
        for (token, _) in self.outermost().into_iter().skip(1).skip_while(|(token, _)| *token == Token::Ahead) {
            let Token::Byte(byte) = token else {
                opening.truncate(opening.len().saturating_sub(usize::from(token == Token::Count(0))));
                break;
            };
            opening.push(byte.to_ascii_lowercase());
        }
        opening
    }

    /// Takes the first of any alternatives, and each repeated part at least once.
    pub fn sample(&self) -> Vec<u8> {
        let (mut path, mut last) = (Vec::new(), 0);
        // Where each open group starts, and where the part of it that counts ends.
        let mut open: Vec<(usize, Option<usize>)> = Vec::new();
        for (token, word) in if self.flaw().is_none() { self.tokens() } else { Vec::new() } {
            let mut start = path.len();
            match token {
                Token::Byte(byte) => path.push(byte),
                Token::Wide => path.extend(word.trim_start_matches('\\').bytes()),
                Token::Class => path.extend(member(word, FILLERS)),
                Token::Capture | Token::Group => open.push((start, None)),
                Token::Ahead => open.push((start, Some(start))),
                Token::Or => match open.last_mut() {
                    Some((_, end)) => _ = end.get_or_insert(start),
                    None => break,
                },
                Token::Close => {
                    let (from, end) = open.pop().unwrap_or_default();
                    path.truncate(end.unwrap_or(start));
                    start = from;
                }
                Token::Count(least) => {
                    let once = path.get(last..).unwrap_or_default().to_vec();
                    path.extend(once.iter().cycle().take((once.len() * least.saturating_sub(1)).min(1000)));
                }
                Token::Start | Token::End | Token::Empty | Token::Unknown => {}
            }
            last = start;
        }
        if !path.starts_with(b"/") {
            path.insert(0, b'/');
        }
        path
    }
}
