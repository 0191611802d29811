//! A URL must give a certain answer.

use super::{Check, Host, Mistake, Setting, Test, made};

pub const KEYS: &[&str] = &["status", "location", "headers", "body", "accept", "from"];

pub fn mistakes(url: &str, check: &Check, _: &Host) -> Vec<Mistake> {
    let is_web = url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
    made([
        (
            !is_web || url.contains(char::is_control),
            ("http", "this is not an HTTP URL", "write it whole, like \"https://example.org/old/\""),
        ),
        (
            check.status.is_some_and(|status| !(100..600).contains(&status)),
            ("status", "there is no such HTTP status", "write one like 200 or 301"),
        ),
        (
            check.accept.as_ref().is_some_and(|accept| accept.contains(char::is_control)),
            ("accept", "a header is one line", "write it like \"text/markdown\""),
        ),
    ])
}

/// Requests go in batches, with the sites' own checks: checks/http.rs has them.
pub fn test(_: &str, _: &Check, _: &Setting) -> Option<Test> {
    None
}
