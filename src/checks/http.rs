//! One HTTP check: what to ask, and what must come back.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use tokio::time::Instant;

use super::curl::{Response, Silence};
use super::{Failure, Patience};
use crate::fleet::Host;
use crate::fleet::spec::{self, Side, Site, Tls};
use crate::quote;

#[derive(Debug, Clone, PartialEq)]
pub struct Http {
    pub url: String,
    /// None takes any answer that is not an error, or that asks for a password.
    pub status: Option<u16>,
    pub location: Option<String>,
    pub headers: Vec<(String, String)>,
    pub body: Option<String>,
    pub accept: Option<String>,
    pub from: Option<Side>,
    pub insecure: bool,
    pub patience: Patience,
    /// Whether an empty page is a failure.
    pub filled: bool,
    /// For another name of a site: the URL whose page it must serve, unless it redirects.
    pub twin: Option<String>,
    /// Whether any status will do.
    any: bool,
    acme: bool,
}

impl Http {
    fn new(url: String, site: Option<&Site>) -> Self {
        let (insecure, acme) =
            site.map_or((false, false), |site| (site.verify_tls == Some(false), site.tls == Tls::Acme));
        Self {
            url,
            status: None,
            location: None,
            headers: Vec::new(),
            body: None,
            accept: None,
            from: None,
            insecure,
            patience: Patience::USUAL,
            filled: false,
            twin: None,
            any: false,
            acme,
        }
    }

    pub fn of_site(site: &Site, path: &str) -> Self {
        Self::new(format!("{}://{}{path}", site.scheme(), site.domain), Some(site))
    }

    /// Asks only for some answer from the site's port.
    pub fn knock(site: &Site) -> Self {
        Self { any: true, insecure: true, ..Self::of_site(site, "/") }
    }

    pub fn declared(host: &Host, check: &spec::Check) -> Option<Self> {
        let url = url::Url::parse(check.http.as_ref()?).ok()?;
        let site = host.spec.sites.iter().find(|site| site.names().any(|name| Some(&**name) == url.host_str()));
        Some(Self {
            status: check.status.or(Some(if check.location.is_some() { 301 } else { 200 })),
            location: check.location.clone(),
            headers: check.headers.clone().into_iter().flatten().collect(),
            body: check.body.clone(),
            accept: check.accept.clone(),
            from: check.from,
            patience: Patience::USUAL.of(check),
            ..Self::new(url.into(), site)
        })
    }

    pub(super) fn origin(&self) -> Option<url::Origin> {
        Some(url::Url::parse(&self.url).ok()?.origin())
    }

    /// If a certificate is yet to come, this check goes on without it. Gives the check that waits for it.
    pub(super) fn set_certificate_aside(&mut self, response: &Response) -> Option<Self> {
        if !self.acme || !matches!(response, Response::None { kind: Silence::Untrusted, .. }) {
            return None;
        }
        self.acme = false;
        let patience = Patience { retries: u32::MAX, limit: self.patience.limit.max(Duration::from_secs(90)) };
        let later = Self { patience, ..self.clone() };
        self.insecure = true;
        Some(later)
    }

    /// A kernel takes a connection however busy its host is. Silence is a firewall, and it stays.
    pub(super) fn is_worth_another(&self, response: &Response, tries: u32, started: Instant) -> bool {
        let firewalled = matches!(response, Response::None { kind: Silence::NoConnection, .. });
        self.patience.allows_another(tries, started) && !(firewalled && self.patience == Patience::USUAL)
    }

    pub(super) fn judge(
        &self,
        response: &Response,
        etags: &HashMap<String, String>,
        address: IpAddr,
        scope: u32,
        side: Side,
    ) -> Option<Failure> {
        let toward = |location: Option<&str>| location.map(|location| format!(" to {location}")).unwrap_or_default();
        let wanted =
            self.status.map_or("a page".to_owned(), |status| status.to_string()) + &toward(self.location.as_deref());
        let (expected, got) = match response {
            Response::None { why, .. } => (wanted, format!("no answer ({why})")),
            Response::Some { status, body, .. } => {
                let location = response.header("location");
                let right_status =
                    self.status.map_or(self.any || *status < 400 || *status == 401, |wanted| wanted == *status);
                let wrong_header = self
                    .headers
                    .iter()
                    .find(|(name, text)| !response.header(name).is_some_and(|value| value.contains(text)));
                if !right_status
                    || self.location.as_ref().is_some_and(|wanted| !self.same_place(wanted, location.as_deref()))
                {
                    (wanted, format!("{status}{}", toward(location.as_deref())))
                } else if self.filled
                    && (*status == 204 || *status == 200 && response.header("content-length").as_deref() == Some("0"))
                {
                    ("the page that it had, or another".into(), "an empty page".into())
                } else if let Some(twin) = self.twin.as_ref().filter(|twin| {
                    (200..300).contains(status)
                        && etags.get(*twin).is_some_and(|etag| response.header("etag").as_ref() != Some(etag))
                }) {
                    (format!("the page of {twin}"), "another page, so another virtual host has this name".into())
                } else if let Some((name, text)) = wrong_header {
                    (
                        format!("{name}: {text}"),
                        response.header(name).map_or(format!("no {name} header"), |value| format!("{name}: {value}")),
                    )
                } else {
                    let text =
                        self.body.as_ref().filter(|text| memchr::memmem::find(body, text.as_bytes()).is_none())?;
                    let start: String = crate::mask::text(&String::from_utf8_lossy(body)).chars().take(80).collect();
                    (format!("a body with {text:?}"), format!("{} bytes that begin {start:?}", body.len()))
                }
            }
        };
        Some(Failure {
            check: format!("GET {}", self.url),
            expected,
            got,
            repeat: self.curl_line(address, scope, side),
        })
    }

    /// `/new/` and `https://example.org/new/` send a visitor to the same place.
    fn same_place(&self, wanted: &str, got: Option<&str>) -> bool {
        let resolved = |location| url::Url::parse(&self.url).ok()?.join(location).ok();
        got.is_some_and(|got| got == wanted || resolved(got).is_some() && resolved(got) == resolved(wanted))
    }

    fn curl_line(&self, address: IpAddr, scope: u32, side: Side) -> String {
        let url = url::Url::parse(&self.url).ok();
        let (name, port) = url
            .as_ref()
            .map_or(("", 80), |url| (url.host_str().unwrap_or(""), url.port_or_known_default().unwrap_or(80)));
        let mut words = vec!["curl".to_owned(), if self.body.is_some() { "-i" } else { "-I" }.into()];
        words.extend(self.insecure.then(|| "-k".into()));
        words.extend(self.url.contains(['[', '{']).then(|| "-g".into()));
        words.extend(self.accept.iter().flat_map(|accept| ["-H".into(), format!("Accept: {accept}")]));
        words.extend(if scope == 0 || side == Side::Host {
            ["--resolve".into(), format!("{name}:{port}:{}", super::curl::bracketed(address))]
        } else {
            ["--connect-to".into(), super::curl::connect_to(address, scope)]
        });
        words.push(self.url.clone());
        quote::command(words) + if side == Side::Host { "  # on the host" } else { "" }
    }
}

/// By URL, the tag of each page that was served in its usual form.
pub(super) fn etags(checks: &[Http], responses: &[Response]) -> HashMap<String, String> {
    let served = checks
        .iter()
        .zip(responses)
        .filter(|(check, response)| check.accept.is_none() && matches!(response, Response::Some { status: 200, .. }));
    served.filter_map(|(check, response)| Some((check.url.clone(), response.header("etag")?))).collect()
}
