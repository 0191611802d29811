//! Parses the PCRE that people write in map keys, to keep a bad regex from nginx and to see where a good one leads.
//! Syntax beyond this subset is told apart from syntax that PCRE refuses.

use std::ops::Range;

const DEEPEST: usize = 30;
/// PCRE copies a counted group, and refuses a compiled pattern past 64 KB.
const LARGEST: usize = 30_000;

#[derive(Debug, Clone, PartialEq)]
pub enum Flaw {
    Broken(&'static str),
    Unknown(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Set([u128; 2]);

impl Set {
    fn of(test: impl Fn(u8) -> bool) -> Self {
        (0..=255).filter(|byte| test(*byte)).fold(Self::default(), Self::with)
    }

    fn with(mut self, byte: u8) -> Self {
        self.0[usize::from(byte >> 7)] |= 1 << (byte & 127);
        self
    }

    pub fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte >> 7)] >> (byte & 127) & 1 == 1
    }

    fn count(&self) -> u32 {
        self.0[0].count_ones() + self.0[1].count_ones()
    }

    pub fn last(&self) -> Option<u8> {
        u8::try_from(self.0[1].checked_ilog2().map(|bit| bit + 128).or(self.0[0].checked_ilog2())?).ok()
    }

    fn only(&self) -> Option<u8> {
        self.last().filter(|_| self.count() == 1)
    }

    /// The one member, letter case aside, in lower case.
    fn letter(&self) -> Option<u8> {
        let last = self.last()?;
        let both_cases = self.count() == 2 && last.is_ascii_lowercase() && self.has(last.to_ascii_uppercase());
        (both_cases || self.count() == 1).then_some(last.to_ascii_lowercase())
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Node {
    Byte(Set),
    /// A run of literal bytes, and whether letter case counts.
    Text(Vec<u8>, bool),
    Start,
    End {
        before_newline: bool,
    },
    Boundary(bool),
    /// Alternatives, and the number under which they are captured.
    Group(Vec<Vec<Node>>, Option<usize>),
    Ahead(Vec<Vec<Node>>, bool),
    Repeat {
        node: Box<Node>,
        least: usize,
        most: usize,
        greedy: bool,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub struct Pattern {
    pub branches: Result<Vec<Vec<Node>>, Flaw>,
    pub groups: usize,
    /// Each named group's name and number, and where its `?<name>` stands in the text.
    pub names: Vec<(String, usize, Range<usize>)>,
}

impl Pattern {
    pub fn new(text: &[u8], exact_case: bool) -> Self {
        let mut parser = Parser { text, at: 0, exact_case, groups: 0, names: Vec::new() };
        let branches = parser.branches(0).and_then(|branches| match parser.at < text.len() {
            true => Err(Flaw::Broken("a ) that nothing opened")),
            false if branches.iter().flatten().map(size).sum::<usize>() > LARGEST => {
                Err(Flaw::Unknown("a very large count"))
            }
            false => Ok(branches),
        });
        Self { branches, groups: parser.groups, names: parser.names }
    }

    /// The number of the group that the nginx variable `name` stands for.
    pub fn group(&self, name: &str) -> Option<usize> {
        let named = self.names.iter().find(|known| known.0.eq_ignore_ascii_case(name)).map(|known| known.1);
        named.or(name.parse().ok()).filter(|number| (1..=self.groups).contains(number))
    }
}

/// At least the bytes that PCRE compiles `node` to.
fn size(node: &Node) -> usize {
    let bytes = match node {
        Node::Byte(_) => 33,
        Node::Text(text, _) => 4 * text.len(),
        Node::Group(branches, _) | Node::Ahead(branches, _) => {
            8 + 3 * branches.len() + branches.iter().flatten().map(size).sum::<usize>()
        }
        Node::Repeat { node, .. } if matches!(**node, Node::Byte(_)) => 40,
        Node::Repeat { node, least, most, .. } => {
            (size(node) + 8) * (if *most == usize::MAX { least + 1 } else { *most }).max(1)
        }
        _ => 4,
    };
    bytes.min(LARGEST + 1)
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    exact_case: bool,
    groups: usize,
    names: Vec<(String, usize, Range<usize>)>,
}

impl Parser<'_> {
    fn rest(&self) -> &[u8] {
        self.text.get(self.at..).unwrap_or_default()
    }

    fn eat(&mut self, word: &str) -> bool {
        let found = self.rest().starts_with(word.as_bytes());
        self.at += if found { word.len() } else { 0 };
        found
    }

    fn take(&mut self, missing: &'static str) -> Result<u8, Flaw> {
        let byte = *self.rest().first().ok_or(Flaw::Broken(missing))?;
        self.at += 1;
        Ok(byte)
    }

    fn folded(&self, Set([ascii, high]): Set) -> Set {
        const CAPITALS: u128 = ((1 << 26) - 1) << b'A';
        let other_case = (ascii & CAPITALS) << 32 | (ascii >> 32) & CAPITALS;
        Set([if self.exact_case { ascii } else { ascii | other_case }, high])
    }

    fn branches(&mut self, depth: usize) -> Result<Vec<Vec<Node>>, Flaw> {
        let (mut branches, mut nodes) = (Vec::new(), Vec::new());
        while !matches!(self.rest().first(), None | Some(b')')) {
            let ordinary = self
                .rest()
                .iter()
                .take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'/' | b'-'))
                .count();
            if ordinary > 1 {
                // The last of them is left, since a count may follow it.
                self.append(&self.text[self.at..self.at + ordinary - 1], &mut nodes);
                self.at += ordinary - 1;
            } else if self.eat("|") {
                branches.push(std::mem::take(&mut nodes));
            } else if self.eat("(?i)") {
                self.exact_case = false;
            } else {
                let node = self.atom(depth)?;
                let node = self.repeated(node)?;
                let literal = match &node {
                    Node::Byte(set) if self.exact_case => set.only(),
                    Node::Byte(set) => set.letter(),
                    _ => None,
                };
                match literal {
                    Some(byte) => self.append(&[byte], &mut nodes),
                    None => nodes.push(node),
                }
            }
        }
        nodes.shrink_to_fit();
        branches.push(nodes);
        Ok(branches)
    }

    fn append(&self, literal: &[u8], nodes: &mut Vec<Node>) {
        match nodes.last_mut() {
            Some(Node::Text(text, exact_case)) if *exact_case == self.exact_case => text.extend(literal),
            _ => nodes.push(Node::Text(literal.into(), self.exact_case)),
        }
    }

    fn atom(&mut self, depth: usize) -> Result<Node, Flaw> {
        if self.rest().starts_with(b"(*") {
            return Err(Flaw::Unknown("a (*verb)"));
        }
        if self.count()?.is_some() {
            return Err(Flaw::Broken("a * + ? or {count} with nothing to repeat"));
        }
        Ok(match self.take("nothing")? {
            b'(' => self.group(depth + 1)?,
            b'[' => Node::Byte(self.class()?),
            b'.' => Node::Byte(Set::of(|byte| byte != b'\n')),
            b'^' => Node::Start,
            b'$' => Node::End { before_newline: true },
            b'\\' if self.eat("A") => Node::Start,
            b'\\' if self.eat("z") => Node::End { before_newline: false },
            b'\\' if self.eat("Z") => Node::End { before_newline: true },
            b'\\' if self.eat("b") => Node::Boundary(true),
            b'\\' if self.eat("B") => Node::Boundary(false),
            b'\\' => Node::Byte(self.escape().map(|set| self.folded(set))?),
            byte => Node::Byte(self.folded(Set::default().with(byte))),
        })
    }

    fn count(&mut self) -> Result<Option<(usize, usize)>, Flaw> {
        for (sign, count) in [("*", (0, usize::MAX)), ("+", (1, usize::MAX)), ("?", (0, 1))] {
            if self.eat(sign) {
                return Ok(Some(count));
            }
        }
        let Some(rest) = self.rest().strip_prefix(b"{") else { return Ok(None) };
        let length = rest.iter().take_while(|byte| b"0123456789, \t".contains(byte)).count();
        if length == 0 || rest.get(length) != Some(&b'}') {
            return Ok(None);
        }
        let inner = String::from_utf8_lossy(&rest[..length]);
        let (least, most) = inner.split_once(',').unwrap_or((&inner, &inner));
        let number = |text: &str| text.parse::<u16>().map(usize::from).map_err(|_| Flaw::Unknown("an odd {count}"));
        let count = (number(least)?, if most.is_empty() { usize::MAX } else { number(most)? });
        self.at += length + 2;
        if count.0 > count.1 { Err(Flaw::Broken("a {count} that runs backwards")) } else { Ok(Some(count)) }
    }

    fn repeated(&mut self, node: Node) -> Result<Node, Flaw> {
        let Some((least, most)) = self.count()? else { return Ok(node) };
        if !matches!(node, Node::Byte(_) | Node::Group(..)) || self.eat("+") {
            return Err(Flaw::Unknown("a possessive count or a repeated assertion"));
        }
        Ok(Node::Repeat { node: Box::new(node), least, most, greedy: !self.eat("?") })
    }

    fn group(&mut self, depth: usize) -> Result<Node, Flaw> {
        if depth > DEEPEST {
            return Err(Flaw::Unknown("very deep nesting"));
        }
        let (start, outer_case) = (self.at, self.exact_case);
        let (mut number, mut ahead) = (None, None);
        if self.eat("?=") || self.eat("?!") {
            ahead = Some(self.text[start + 1] == b'=');
        } else if self.eat("?i:") {
            self.exact_case = false;
        } else if self.eat("?<=") || self.eat("?<!") {
            return Err(Flaw::Unknown("a lookbehind"));
        } else if !self.eat("?:") {
            self.groups += 1;
            number = Some(self.groups);
            if self.eat("?<") || self.eat("?P<") {
                self.name(start)?;
            } else if self.eat("?") {
                return Err(Flaw::Unknown("an unusual (? group"));
            }
        }
        let branches = self.branches(depth)?;
        self.take("a ( that is never closed")?;
        self.exact_case = outer_case;
        Ok(match ahead {
            Some(wanted) => Node::Ahead(branches, wanted),
            None => Node::Group(branches, number),
        })
    }

    fn name(&mut self, start: usize) -> Result<(), Flaw> {
        let name: String = self
            .rest()
            .iter()
            .take_while(|b| b.is_ascii_alphanumeric() || **b == b'_')
            .map(|b| char::from(*b))
            .collect();
        self.at += name.len();
        let repeated = self.names.iter().any(|known| known.0 == name);
        if !self.eat(">") || repeated || name.len() > 32 || !name.starts_with(|c: char| !c.is_ascii_digit()) {
            return Err(Flaw::Broken("a group with a bad or repeated name"));
        }
        self.names.push((name, self.groups, start..self.at));
        Ok(())
    }

    fn escape(&mut self) -> Result<Set, Flaw> {
        let letter = self.take("a \\ at its end")?;
        let family = |test: fn(u8) -> bool| Ok(Set::of(|byte| test(byte) == letter.is_ascii_lowercase()));
        let byte = match letter {
            b'd' | b'D' => return family(|byte| byte.is_ascii_digit()),
            b'w' | b'W' => return family(|byte| byte.is_ascii_alphanumeric() || byte == b'_'),
            b's' | b'S' => return family(|byte| matches!(byte, 9..=13 | b' ')),
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'x' => {
                let digits = self.rest().get(..2).filter(|digits| digits.iter().all(u8::is_ascii_hexdigit));
                let byte = digits.and_then(|digits| u8::from_str_radix(&String::from_utf8_lossy(digits), 16).ok());
                self.at += 2;
                byte.ok_or(Flaw::Unknown("a \\x without two digits"))?
            }
            _ if letter.is_ascii_alphanumeric() => return Err(Flaw::Unknown("an unusual \\ escape")),
            _ => letter,
        };
        Ok(Set::default().with(byte))
    }

    fn member(&mut self) -> Result<Set, Flaw> {
        match self.take("a [ that is never closed")? {
            b'[' if matches!(self.rest().first(), Some(b':' | b'.' | b'=')) => Err(Flaw::Unknown("a [:named:] class")),
            b'\\' => self.escape(),
            byte => Ok(Set::default().with(byte)),
        }
    }

    fn class(&mut self) -> Result<Set, Flaw> {
        if let [sign @ (b':' | b'.' | b'='), rest @ ..] = self.rest()
            && rest.windows(2).any(|pair| pair == [*sign, b']'])
        {
            return Err(Flaw::Unknown("a [:named:] class"));
        }
        let negated = self.eat("^");
        let mut set = Set::default();
        loop {
            let mut member = self.member()?;
            if !self.rest().starts_with(b"-]") && self.eat("-") {
                let (low, high) =
                    member.only().zip(self.member()?.only()).ok_or(Flaw::Unknown("a range from a class"))?;
                if low > high {
                    return Err(Flaw::Broken("a range that runs backwards"));
                }
                member = Set::of(|byte| (low..=high).contains(&byte));
            }
            set = Set([set.0[0] | member.0[0], set.0[1] | member.0[1]]);
            if self.eat("]") {
                let set = self.folded(set);
                return Ok(if negated { Set(set.0.map(|bits| !bits)) } else { set });
            }
        }
    }
}
