//! Seeded random lists against real nginx. `REDIRECT_SEEDS=2000` tries more of them.

use fastrand::Rng;
use honeyctl::redirects::{self, Options};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::nginx::{self, Nginx, Setup, answer};
use super::shown;

fn seeds() -> impl Iterator<Item = (u64, Rng)> {
    let count = std::env::var("REDIRECT_SEEDS").map_or(40, |count| count.parse().unwrap());
    (0..count).map(|seed| (seed, Rng::with_seed(seed)))
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn some_of(rng: &mut Rng, most: usize, choices: &[&str]) -> String {
    (0..rng.usize(1..=most)).map(|_| pick(rng, choices)).collect()
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string().replace("%2F", "/")
}

/// Each row's answer is known beforehand: sources and targets lie in different folders, so nothing chains.
#[test]
#[ignore = "needs nginx: scripts/test"]
fn every_rule_answers_as_listed() {
    let odd = [
        "a",
        "B",
        "é",
        "日",
        " ",
        "\"",
        "'",
        "\\",
        "$x",
        ";",
        "{",
        "}",
        "#",
        "?",
        "%",
        "%20",
        "+",
        "*",
        ",",
        "~",
        ".x",
        "(",
        "[",
        "&",
        "=",
        ":",
        "|",
        "^",
        "/x",
        "long-long-long-long-long",
    ];
    for (seed, mut rng) in seeds() {
        let (separator, keep_query) = (pick(&mut rng, &[",", ";", "\t", " "]), rng.bool());
        let (mut list, mut expected) = (String::new(), Vec::new());
        for row in 0..30 {
            let path = encoded(&format!("/from{row}/{}", some_of(&mut rng, 5, &odd)));
            let word = some_of(&mut rng, 4, &odd);
            let (target, status) = (encoded(&format!("/to/{word}")), [301, 301, 302, 307, 308, 410][rng.usize(..6)]);
            let (source, splat, request, rest) = match rng.u8(..4) {
                0 => (format!("{path}?k={}", encoded(&word)), "", format!("{path}?z=1&k={}", encoded(&word)), ""),
                1 => (format!("{path}/*"), "/:splat", format!("{path}/r%20s"), "/r%20s"),
                _ => (path.clone(), "", format!("{path}?z=1"), ""),
            };
            // Half of the sources are typed as a person would, where that means the same.
            let typed = percent_decode_str(&source).decode_utf8().unwrap().into_owned();
            let same = !["%25", "%23", "%3F", "%2A", "%3A", "%26", "%2B"].iter().any(|escape| source.contains(escape));
            let source = if same && typed.trim() == typed && rng.bool() {
                format!("\"{}\"", typed.replace('"', "\"\""))
            } else {
                source
            };
            list += &format!("{source}{separator}{target}{splat}{separator}{status}\n");
            let kept = request.find('?').filter(|_| keep_query).map_or("", |at| &request[at..]);
            let location = format!("{target}{rest}{kept}");
            expected.push((request, answer(status, (status != 410).then_some(&location))));
        }
        let map = super::compiled_with(&list, &Options { keep_query, ..Options::default() });
        assert_eq!(nginx::test(Setup::Plain, &[&map]), Ok(String::new()), "seed {seed}");
        let nginx = Nginx::serve(Setup::Full, &map);
        expected.iter().for_each(|(request, answer)| nginx.expect(&[(request, answer)]));
        assert_eq!(nginx.probe(&map), 30, "seed {seed}");
    }
}

/// So few paths that rules keep meeting: chains, loops, conflicts and shadows of every kind.
#[test]
#[ignore = "needs nginx: scripts/test"]
fn no_tangle_that_compiles_sends_a_visitor_in_circles() {
    let path = |rng: &mut Rng| some_of(rng, 2, &["/a", "/b", "/c", "/A"]);
    for (seed, mut rng) in seeds() {
        let mut list = String::new();
        for _ in 0..rng.usize(2..14) {
            let from = pick(&mut rng, &["", "", "", "/", "/*", "?p=1", "?q=2"]);
            let to =
                pick(&mut rng, if from == "/*" { &["/*", "/*", ""] } else { &["", "", "/", "?p=1", "?q=2", "#f"] });
            let status = pick(&mut rng, &["301", "301", "301", "302", "308", "410"]);
            list += &format!("{}{from},{}{to},{status}\n", path(&mut rng), path(&mut rng));
        }
        let map =
            super::compiled_with(&list, &Options { skip_invalid: true, keep_query: rng.bool(), ..Options::default() });
        assert_eq!(redirects::lint(&map, "map").0, [], "seed {seed}\n{list}");
        let nginx = Nginx::serve(Setup::Full, &map);
        nginx.probe(&map);
        for _ in 0..60 {
            let start =
                path(&mut rng) + pick(&mut rng, &["", "/", "/a", "/b"]) + pick(&mut rng, &["", "?p=1", "?q=2&p=1"]);
            let next = |at: &String| Some(nginx.get(at).split_once(' ')?.1.split('#').next()?.to_owned());
            let hops = std::iter::successors(Some(start.clone()), next).take(20).count();
            assert!(hops < 20, "seed {seed}: {start}\n{list}\n{}", nginx.file("0.map"));
        }
    }
}

fn scrambled_map(rng: &mut Rng) -> String {
    let key = [
        "/a", "/b", "/A", "/", "é", ".", "*", "+", "?", "(", ")", "(.*)", "(?<n>", "(?:", "(?i)", "(?!", "[", "]",
        "[^/]", "-", "{2}", "{", "|", "\\", "\\d", "\\z", "$", "^", "%41", " ", ";", "#", "\"",
    ];
    let value = [
        "/a",
        "/b",
        "/c",
        "/c",
        "/d",
        "$1",
        "$n",
        "$",
        "$args",
        "$is_args$args",
        "?x&",
        "#",
        "\\",
        " ",
        "é",
        "0",
        "{",
        "\0",
    ];
    let line = |rng: &mut Rng| {
        let (opening, quote) = (pick(rng, &["/", "/", "~^/", "~*^/", "~", ""]), pick(rng, &["", "\"", "\""]));
        format!("{quote}{opening}{}{quote} {quote}{}{quote};\n", some_of(rng, 4, &key), some_of(rng, 2, &value))
    };
    (0..60).map(|_| line(rng)).collect()
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn whatever_compiles_or_passes_lint_loads_and_answers_its_probes() {
    for (seed, mut rng) in seeds() {
        let text = scrambled_map(&mut rng);
        let list = format!("map $uri $to {{\n{text}");
        let map = super::compiled_with(&list, &Options { skip_invalid: true, ..Options::default() });
        assert!(
            nginx::test(Setup::Plain, &[&map]).inspect_err(|said| println!("{said}")).is_ok(),
            "seed {seed}: {:?}",
            shown(&map)
        );
        Nginx::serve(Setup::Full, &map).probe(&map);

        let mut clean = String::new();
        for line in text.split_inclusive('\n') {
            if redirects::lint((clean.clone() + line).as_bytes(), "map").0.is_empty() {
                clean += line;
            }
        }
        // Lint lets a regex pass whose syntax it does not know, and leaves that to `nginx -t`.
        match nginx::test(Setup::Full, &[clean.as_bytes()]) {
            Ok(_) => _ = Nginx::serve(Setup::Full, clean.as_bytes()).probe(clean.as_bytes()),
            Err(said) => assert!(said.contains("pcre") || said.contains("variable"), "seed {seed}: {said}\n{clean}"),
        }
    }
}

#[test]
fn no_bytes_cause_a_panic() {
    let pieces = [
        "/a",
        "/é",
        ",",
        ";",
        "\t",
        " ",
        "\n",
        "\n",
        "\r",
        "\"",
        "'",
        "\\",
        "#",
        "|",
        "*",
        "?",
        "%",
        "%2",
        "$",
        "$1",
        "~",
        "(",
        ")",
        "{",
        "}",
        ":splat",
        "```",
        "from",
        "to",
        "410",
        "http://",
        "..",
        "\u{feff}",
        "\n#honeyctl:splat ",
        ",301,# suggested:",
        "sep=",
    ];
    for (_, mut rng) in seeds() {
        for _ in 0..200 {
            let mut bytes = some_of(&mut rng, 40, &pieces).into_bytes();
            let at = rng.usize(..bytes.len());
            bytes[at] = if rng.u8(..4) == 0 { rng.u8(..) } else { bytes[at] };
            let columns = rng.bool().then(|| "2,1,9".parse().unwrap());
            let _ =
                redirects::compile(&bytes, "list", &Options { columns, keep_query: rng.bool(), ..Options::default() });
            for name in ["_redirects", ".htaccess", "netlify.toml"] {
                let _ = redirects::to_csv(&bytes, name, &Options::default());
            }
            redirects::lint(&bytes, "map");
            redirects::entries(&bytes).iter().for_each(|entry| drop(entry.probe()));
            let text = [String::from_utf8_lossy(&bytes).into_owned()];
            redirects::covers(&bytes).contains(&text[0]);
            redirects::missing::closest(&text, &["/a".into()]);
        }
    }
}

/// A list in another service's format, most of whose rows are odd.
fn scrambled_list(rng: &mut Rng, name: &str) -> String {
    let paths =
        ["/a", "/b", "/A", "/", "/é", "/:x", "/:y", "/*", "?p=1", "?q=:x", "%20", ".", "$", "#", ":splat", "'", ";"];
    let regexes = [
        "/a", "/b", "/", "^", "$", "(.*)", "([^/]+)", "(a|b)", "?", "+", "*", "é", r"\\d", "[a-z ]", "|", "(", "{2}",
        "/:x", "/:y*", "(?<n>.)", "(?!b)", "{/}", ":",
    ];
    let targets = ["/a", "/b", "/c", "/", "/:x", "/:splat", "$1", "$2", "?p=1", "#f", "é", "$", "%"];
    let mut rows = Vec::new();
    for _ in 0..12 {
        let (path, regex) = (format!("/{}", some_of(rng, 3, &paths)), some_of(rng, 4, &regexes));
        let origin = pick(rng, &["", "", "", "https://www.example.org", "http://site0.example.org"]);
        let to = format!("{}{}", pick(rng, &["", "", "https://site0.example.org"]), some_of(rng, 3, &targets));
        let (status, switch) = (pick(rng, &["301", "301", "302", "303", "404", "410"]), pick(rng, &["TRUE", "FALSE"]));
        rows.push(match (name, rng.u8(..3)) {
            ("_redirects", _) => format!("{origin}{path} {to} {status}{}", pick(rng, &["", "!"])),
            ("bulk.csv", _) => {
                format!("site0.example.org{path},https://www.example.org{to},301,{switch},TRUE,{switch},TRUE")
            }
            ("export.csv", 0) => format!("{path},{to},0,{status}"),
            ("export.csv", _) => format!("{regex},{to},1,{status}"),
            ("vercel.json", _) => format!(r#"{{"source": "/{regex}", "destination": "{to}"}}"#),
            (_, 0) => format!("Redirect {status} {path} {to}"),
            (_, 1) => format!("RedirectMatch \"{regex}\" {to}"),
            _ => format!("RewriteRule \"{regex}\" {to} [R={status},QSA]"),
        });
    }
    match name {
        "vercel.json" => format!(r#"{{"redirects": [{}]}}"#, rows.join(",\n")),
        "export.csv" => format!("source,target,regex,code\n{}", rows.join("\n")),
        ".htaccess" => format!("RewriteEngine On\n{}", rows.join("\n")),
        _ => rows.join("\n"),
    }
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn whatever_another_format_compiles_to_is_clean_and_answers_its_probes() {
    let options = Options { skip_invalid: true, ..super::site::options() };
    for (seed, mut rng) in seeds() {
        for name in ["_redirects", "bulk.csv", "export.csv", "vercel.json", ".htaccess"] {
            let list = scrambled_list(&mut rng, name);
            let Ok(compiled) = redirects::compile(list.as_bytes(), name, &options) else { continue };
            assert_eq!(redirects::lint(&compiled.map, "map").0, [], "seed {seed}\n{list}");
            assert_eq!(redirects::entries(&compiled.map).len(), compiled.rules, "seed {seed}\n{list}");
            Nginx::serve(Setup::Full, &compiled.map).probe(&compiled.map);
        }
    }
}
