//! What it means for a site that a source names a host.

/// The names of a site, its domain first.
#[derive(Clone, Copy)]
pub struct Hosts<'a>(pub &'a [String]);

#[derive(PartialEq)]
pub enum Place {
    /// The site has no other name, or its names are not known.
    Everywhere,
    Domain,
    Alias,
    Foreign,
}

/// As nginx has it in `$host`: in lower case and ASCII, with no port and no last dot.
pub fn name(written: &str) -> String {
    let host =
        written.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(written, |(host, _)| host);
    let host = host.trim_end_matches('.');
    let encoded = (!host.is_ascii()).then(|| url::Host::parse(host).ok()).flatten();
    encoded.map_or_else(|| host.to_ascii_lowercase(), |host| host.to_string())
}

impl Hosts<'_> {
    pub fn place(self, host: &str) -> Place {
        match (self.0.iter().position(|own| own.eq_ignore_ascii_case(host)), self.0.len()) {
            (_, 0) | (Some(_), 1) => Place::Everywhere,
            (Some(0), _) => Place::Domain,
            (Some(_), _) => Place::Alias,
            (None, _) => Place::Foreign,
        }
    }

    /// The site's names that are `host` or lie beneath it.
    pub fn within(self, host: &str) -> Vec<String> {
        let is_within = |own: &String| own.strip_suffix(host).is_some_and(|sub| sub.is_empty() || sub.ends_with('.'));
        self.0.iter().map(|own| name(own)).filter(is_within).collect()
    }
}
