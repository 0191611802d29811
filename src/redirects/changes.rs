//! How two maps differ, at the cost of the lines that differ.

use std::collections::HashSet;

use super::installed::cleaned;
use super::{Entry, entries};

/// The rules that only `old` has, and those that only `new` has, each in its map's order.
pub fn changes(old: &[u8], new: &[u8]) -> (Vec<Entry>, Vec<Entry>) {
    let (old, new) = (cleaned(old), cleaned(new));
    let (old, new) = (pieces(&old), pieces(&new));
    let start = old.iter().zip(&new).take_while(|(old, new)| old == new).count();
    let end = old[start..].iter().rev().zip(new[start..].iter().rev()).take_while(|(old, new)| old == new).count();
    let (old, new) = (&old[start..old.len() - end], &new[start..new.len() - end]);
    // A rule may have been written in another way and say the same.
    let (old, new) = (entries(&only_in(old, new).concat()), entries(&only_in(new, old).concat()));
    (only_in(&old, &new), only_in(&new, &old))
}

fn only_in<T: Clone + Eq + std::hash::Hash>(these: &[T], those: &[T]) -> Vec<T> {
    let those: HashSet<_> = those.iter().collect();
    these.iter().filter(|item| !those.contains(item)).cloned().collect()
}

/// Cuts a map after each line that ends a statement. One that was written by hand may take several lines.
fn pieces(map: &[u8]) -> Vec<&[u8]> {
    let (mut pieces, mut start, mut line_start) = (Vec::new(), 0, 0);
    for end in memchr::memchr_iter(b'\n', map) {
        let line = &map[line_start..end];
        line_start = end + 1;
        let is_comment = line.trim_ascii_start().starts_with(b"#") && !line.starts_with(super::syntax::MARK.as_bytes());
        if !is_comment
            && memchr::memrchr(b';', line).is_some_and(|at| at + 1 == line.len() || line[at..].starts_with(b"; # "))
        {
            pieces.push(&map[start..=end]);
            start = end + 1;
        }
    }
    pieces.push(&map[start..]);
    pieces
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_rules_that_say_something_else_have_changed() {
        for (old, new, changed) in [
            ("/a /1;\n/b /2;\n/c /3;\n", "/a /1;\n/b /9;\n/c /3;\n", "-/b -> /2 +/b -> /9"),
            ("/a /1;\n/b /2;\n/c /3;\n", "/z /0;\n/c /3;\n/b /2;\n/y /0;", "-/a -> /1 +/z -> /0 +/y -> /0"),
            ("/a /1;\n/b /2;\n", "\u{feff}# new\r\n\"/a\"   \"/1\";\r\n/b /2; # note\r\n", ""),
            ("/a\n  /1;\n/b\n# was /0;\n  /2;\n", "/a\n  /1;\n/b\n# was /0;\n  /9;\n", "-/b -> /2 +/b -> /9"),
            ("/a /1; /b /2;\n", "/a /1; /b /9;\n", "-/b -> /2 +/b -> /9"),
            ("", "/a /1;\n", "+/a -> /1"),
            ("/a /1;\n", "", "-/a -> /1"),
        ] {
            let (removed, added) = super::changes(old.as_bytes(), new.as_bytes());
            let shown =
                removed.iter().map(|rule| format!("-{rule}")).chain(added.iter().map(|rule| format!("+{rule}")));
            assert_eq!(shown.collect::<Vec<_>>().join(" "), changed, "{new:?}");
        }
    }
}
