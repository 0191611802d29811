//! A list served as the site of `site0.example.org`, with two aliases.

use honeyctl::redirects::{self, Compiled, Options};

use super::nginx::{Nginx, Setup, answer};
use super::shown;

pub const DOMAIN: &str = "site0.example.org";

pub fn options() -> Options {
    Options {
        own_hosts: [DOMAIN, "www.example.org", "a.site0.example.org"].map(Into::into).into(),
        ..Options::default()
    }
}

#[track_caller]
pub fn compile(name: &str, list: &str) -> Compiled {
    redirects::compile(list.as_bytes(), name, &options()).unwrap_or_else(|problems| panic!("{problems}"))
}

/// Also checks what holds for every list: its map is clean and its probes are right, and neither that map nor the
/// list as our CSV compiles to other rules.
#[track_caller]
pub fn serve(name: &str, list: &str, pages: &[&str]) -> Nginx {
    let map = compile(name, list).map;
    assert_eq!(redirects::lint(&map, "map").0, []);
    let csv = redirects::to_csv(list.as_bytes(), name, &options()).unwrap().map;
    for again in [&map, &csv].map(|text| std::str::from_utf8(text).unwrap()) {
        assert_eq!(shown(&compile("list", again).map), shown(&map), "{again}");
    }
    let nginx = Nginx::serve(Setup::Full, &map);
    pages.iter().for_each(|page| nginx.add_page(page));
    nginx.probe(&map);
    for (alias, probe) in redirects::entries(&map).iter().filter_map(redirects::Entry::alias_probe) {
        assert_eq!(nginx.get_at(alias, &probe.path), answer(probe.status, probe.location.as_deref()));
    }
    nginx
}

/// The list has exactly these errors, each as its line and a part of its message.
#[track_caller]
pub fn refuses(name: &str, list: &str, expected: &[(usize, &str)]) {
    let Err(problems) = redirects::compile(list.as_bytes(), name, &options()) else { panic!("accepted: {list}") };
    assert_eq!(problems.0.len(), expected.len(), "{problems}");
    for (problem, (line, part)) in problems.0.iter().zip(expected) {
        assert!(problem.line == Some(*line) && problem.message.contains(part), "{problem}");
    }
}

pub fn warned_lines(name: &str, list: &str) -> Vec<usize> {
    compile(name, list).warnings.iter().filter_map(|warning| warning.line).collect()
}
