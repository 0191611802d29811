//! Finds the live page whose path is most like a dead one.
//!
//! A page keeps its last segment when it moves, give or take a word or a typo, so that decides; the folders settle
//! ties. Likeness is the share of letter triples in common, counted through an inverted index.

use std::collections::{BTreeSet, HashMap};

/// Below this, paths share a word or two by chance.
const CLOSE: f64 = 0.6;
/// The weight of the last segment against the whole path.
const NAME_WEIGHT: f64 = 0.85;
const PAGE_ENDINGS: [&str; 9] = ["html", "htm", "xhtml", "shtml", "php", "asp", "aspx", "jsp", "md"];

type Triples = BTreeSet<[char; 3]>;

struct Shape {
    name: String,
    of_name: Triples,
    of_path: Triples,
    /// Whether it is an image, a feed or the like, for which no page is a substitute.
    is_asset: bool,
}

pub struct Pages<'a> {
    pages: Vec<(&'a [u8], Shape)>,
    having: HashMap<[char; 3], Vec<usize>>,
    shared: Vec<u32>,
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty())
}

fn triples(text: &str) -> Triples {
    let padded: Vec<char> = words(text).flat_map(|word| [' '].into_iter().chain(word.chars())).chain([' ']).collect();
    padded.windows(3).map(|three| [three[0], three[1], three[2]]).collect()
}

fn is_number(word: &str) -> bool {
    word.chars().all(|c| c.is_ascii_digit())
}

impl Shape {
    fn of(path: &[u8]) -> Self {
        let lower = String::from_utf8_lossy(path).to_lowercase();
        let (stem, is_asset) = match lower.rsplit_once('.') {
            Some((stem, ending)) if PAGE_ENDINGS.contains(&ending) => (stem, false),
            Some((_, ending)) => (
                &*lower,
                (2..=4).contains(&ending.len()) && ending.chars().all(char::is_alphanumeric) && !is_number(ending),
            ),
            None => (&*lower, false),
        };
        let mut segments: Vec<&str> = stem.split('/').filter(|segment| words(segment).next().is_some()).collect();
        if segments.last().is_some_and(|last| matches!(*last, "index" | "amp")) {
            segments.pop();
        }
        let mut name: Vec<&str> = segments.last().map_or(Vec::new(), |last| words(last).collect());
        if name.iter().all(|word| is_number(word)) {
            // A number means nothing outside its folder.
            name = segments.iter().flat_map(|segment| words(segment)).collect();
        } else if name.len() > 3 && name[0].len() == 4 && name[..3].iter().all(|word| is_number(word)) {
            name.drain(..3);
        }
        let name = if name.is_empty() { "index".to_owned() } else { name.join(" ") };
        Self { of_name: triples(&name), of_path: triples(&format!("{} {name}", segments.join(" "))), name, is_asset }
    }

    fn numbers(&self) -> Vec<&str> {
        self.name.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect()
    }
}

fn dice(shared: usize, a: &Triples, b: &Triples) -> f64 {
    2.0 * shared as f64 / (a.len() + b.len()).max(1) as f64
}

impl<'a> Pages<'a> {
    pub fn new(paths: impl Iterator<Item = &'a Vec<u8>>) -> Self {
        let mut pages: Vec<_> =
            paths.filter(|path| *path != b"/404.html").map(|path| (&path[..], Shape::of(path))).collect();
        pages.sort_unstable_by_key(|(path, _)| (path.len(), *path));
        let mut having: HashMap<_, Vec<usize>> = HashMap::new();
        for (id, (_, shape)) in pages.iter().enumerate() {
            shape.of_name.iter().for_each(|triple| having.entry(*triple).or_default().push(id));
        }
        Self { shared: vec![0; pages.len()], pages, having }
    }

    pub fn closest(&mut self, path: &[u8]) -> Option<(&'a [u8], f64)> {
        let dead = Shape::of(path);
        self.shared.fill(0);
        dead.of_name.iter().filter_map(|triple| self.having.get(triple)).flatten().for_each(|id| self.shared[*id] += 1);
        let overlap = |id: usize| dice(self.shared[id] as usize, &dead.of_name, &self.pages[id].1.of_name);
        let mut near: Vec<(f64, usize)> =
            (0..self.pages.len()).map(|id| (overlap(id), id)).filter(|near| near.0 >= 0.3).collect();
        let order = |a: &(f64, usize), b: &(f64, usize)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
        let namesakes = near.iter().filter(|near| near.0 >= 1.0).count();
        if near.len() > namesakes + 5 {
            near.select_nth_unstable_by(namesakes + 5, order);
            near.truncate(namesakes + 5);
        }
        let scored = near.into_iter().map(|(overlap, id)| {
            let (page, shape) = &self.pages[id];
            // A rule for another spelling of a live page hides that page, unless it leads there.
            (if page.eq_ignore_ascii_case(path) { 2.0 } else { score(&dead, shape, overlap) }, id)
        });
        let (score, id) = scored.min_by(order).filter(|best| best.0 >= CLOSE)?;
        Some((self.pages[id].0, score.min(1.0)))
    }
}

fn score(dead: &Shape, page: &Shape, overlap: f64) -> f64 {
    let (ours, theirs) = (dead.numbers(), page.numbers());
    // Part 2 is not part 3, and one year's review is not another's.
    if dead.is_asset != page.is_asset || !ours.is_empty() && !theirs.is_empty() && ours != theirs {
        return 0.0;
    }
    let (length, other) = (dead.name.len(), page.name.len());
    // One slip spoils up to four triples, which is most of a short name.
    let slip =
        length.min(other) >= 5 && length.abs_diff(other) <= 1 && strsim::osa_distance(&dead.name, &page.name) == 1;
    let cut_short = length >= 12 && page.name.starts_with(&dead.name);
    let name = if slip || cut_short { overlap.max(0.8) } else { overlap };
    let path = dice(dead.of_path.intersection(&page.of_path).count(), &dead.of_path, &page.of_path);
    NAME_WEIGHT * name + (1.0 - NAME_WEIGHT) * path.min(name + 0.2)
}
