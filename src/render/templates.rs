//! The templates, built in or replaced by the fleet's own, and the filters that quote values for them.

use std::path::Path;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Serde, ValueKind};
use minijinja::{Environment, ErrorKind, UndefinedBehavior};

use crate::problem::{Problem, Problems};
use crate::tree::File;
use crate::{quote, text};

pub const CONFIGURATION: &str = "templates/configuration.nix.j2";
pub const HOOK: &str = "hooks/post-receive.j2";
pub const PRE_COMMIT: &str = "hooks/pre-commit";

const BUILT_IN: &[(&str, &str)] = &[
    (CONFIGURATION, include_str!("../../templates/configuration.nix.j2")),
    ("templates/sites-build.nix.j2", include_str!("../../templates/sites-build.nix.j2")),
    ("templates/sites-nginx.nix.j2", include_str!("../../templates/sites-nginx.nix.j2")),
    ("templates/sites-push.nix.j2", include_str!("../../templates/sites-push.nix.j2")),
    (HOOK, include_str!("../../hooks/post-receive.j2")),
    (PRE_COMMIT, crate::secrets::PRE_COMMIT),
    ("templates/options.nix", include_str!("../../templates/options.nix")),
    ("templates/extend-flake.nix", include_str!("../../templates/extend-flake.nix")),
    ("templates/markdown-http.conf", include_str!("../../templates/markdown-http.conf")),
    ("templates/nginx-test.conf", include_str!("../../templates/nginx-test.conf")),
    ("templates/redirects-http.conf", crate::redirects::HTTP_CONF),
    ("templates/redirects-server.conf", crate::redirects::SERVER_CONF),
];

pub struct Templates {
    texts: Vec<(&'static str, String)>,
    jinja: Environment<'static>,
}

impl Templates {
    pub fn load(root: &Path) -> Result<Self, Problems> {
        let mut problems = Problems::default();
        let mut jinja = environment();
        let mut texts = Vec::new();
        for &(name, built_in) in BUILT_IN {
            let path = root.join(name);
            let own = path.exists().then(|| problems.keep(text::read(&path, name))).flatten();
            if let (Some(own), true) = (&own, name.ends_with(".nix")) {
                problems.keep(crate::nix::check(own, name));
            }
            let text = own.unwrap_or_else(|| built_in.to_owned());
            if name.ends_with(".j2") {
                problems
                    .keep(jinja.add_template_owned(name, text.clone()).map_err(|error| problem(name, &text, &error)));
            }
            texts.push((name, text));
        }
        problems.or(Self { texts, jinja })
    }

    pub fn text(&self, name: &str) -> &str {
        self.texts.iter().find(|(has, _)| *has == name).map_or("", |(_, text)| text)
    }

    /// A file of templates/ that is shipped as it is.
    pub fn file(&self, name: &str) -> File {
        File::text(self.text(&format!("templates/{name}")))
    }

    /// Whether the fleet has replaced neither this template nor one that it includes.
    pub fn is_built_in(&self, name: &str) -> bool {
        let mut used = BUILT_IN.iter().filter(|(other, _)| *other == name || self.text(name).contains(other));
        used.all(|(name, text)| self.text(name) == *text)
    }

    pub fn render(&self, name: &str, values: &serde_json::Value) -> Result<String, Problem> {
        let rendered = self.jinja.get_template(name).and_then(|template| template.render(Serde(values)));
        rendered.map_err(|error| {
            // A mistake in an included template comes wrapped in one about the `include`.
            let causes = std::iter::successors(Some(&error), |error| std::error::Error::source(*error)?.downcast_ref());
            let cause: &minijinja::Error = causes.last().unwrap_or(&error);
            let name = cause.name().unwrap_or(name);
            problem(name, self.text(name), cause)
        })
    }
}

#[allow(clippy::wildcard_enum_match_arm, reason = "the enum is minijinja's")]
fn environment() -> Environment<'static> {
    let mut jinja = Environment::new();
    // `{#` would open a comment in bash's `${#list[@]}`.
    let mut syntax = SyntaxConfig::builder();
    syntax.trim_blocks(true).lstrip_blocks(true).keep_trailing_newline(true).comment_delimiters("{##", "##}");
    jinja.set_syntax(syntax.build().unwrap_or_default());
    jinja.set_undefined_behavior(UndefinedBehavior::Strict);
    jinja.set_debug(true);
    jinja.set_formatter(|out, _, value| match value.kind() {
        ValueKind::Bool => Ok(write!(out, "{}", value.is_true())?),
        ValueKind::String | ValueKind::Number => Ok(write!(out, "{value}")?),
        ValueKind::Undefined | ValueKind::None => Err(ErrorKind::UndefinedError.into()),
        _ => Err(minijinja::Error::new(
            ErrorKind::InvalidOperation,
            "only text, a number or a truth value can be printed",
        )),
    });
    jinja.add_filter("nix", |text: &str| quote::nix(text));
    jinja.add_filter("sh", |text: &str| quote::shell(text));
    jinja.add_filter("nix_path", |path: &str| {
        let plain = path.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+".contains(c));
        match (plain, path.starts_with("../")) {
            (true, true) => path.to_owned(),
            (true, false) => format!("./{path}"),
            (false, _) => format!("(./. + {})", quote::nix(&format!("/{path}"))),
        }
    });
    jinja
}

fn problem(name: &str, text: &str, error: &minijinja::Error) -> Problem {
    let line = error.line().unwrap_or(1);
    let culprit = error
        .range()
        .and_then(|range| text.get(range))
        .map(|text| format!(" in `{}`", text.trim()))
        .unwrap_or_default();
    let message = format!("{}{culprit}", error.detail().map_or_else(|| error.kind().to_string(), str::to_owned));
    Problem::at(name, line, message, "mend the template; docs/host-toml.md lists its variables and filters")
}
