//! Which tools a host needs to build a site, judged by the site's settings and the top of its commit.

use serde::Serialize;

use crate::fleet::Host;
use crate::fleet::spec::Site;
use crate::git::Source;

/// The Ruby of GitHub Pages. A newer one lacks libraries that many locked Jekylls take for granted.
const USUAL_RUBY: &str = "ruby_3_3";

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tools {
    /// The Jekyll for a site that has no Gemfile.
    pub jekyll: Option<Jekyll>,
    pub environment: Option<Environment>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Jekyll {
    /// With the plugins and themes of GitHub Pages.
    Pages,
    /// That of nixpkgs, for a site that was not written for GitHub Pages.
    Plain,
}

/// What goes into an FHS environment.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Environment {
    /// The oldest Ruby that will do, as nixpkgs would name it. Empty for none.
    ruby: String,
    node: bool,
    compiler: bool,
    /// Paths of attributes in nixpkgs.
    packages: Vec<Vec<String>>,
}

impl Tools {
    /// A source that cannot be read counts as empty, and is reported where the site is rendered.
    pub fn of(host: &Host, site: &Site) -> Self {
        let source = host.local("", &site.source).ok().and_then(|dir| Source::open(&dir).ok());
        let site = &super::netlify::adopt(site, source.as_ref());
        let tip = source.as_ref().and_then(|source| Some((source, source.tip(super::branch(site, Some(source)))?)));
        let tree = tip.and_then(|(source, commit)| source.tree(commit));
        let has = |name: &str| tree.as_ref().is_some_and(|tree| tree.get_name(name).is_some());
        let text = |name: &str| {
            let bytes = tip.and_then(|(source, commit)| source.file(commit, name));
            String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
        };
        if site.nix_develop.is_used() { Self::default() } else { Self::judge(site, has, text) }
    }

    fn judge(site: &Site, has: impl Fn(&str) -> bool, text: impl Fn(&str) -> String) -> Self {
        let indexes = ["index.md", "index.markdown", "index.html"];
        let config = || ["_config.yml", "_config.yaml"].map(&text).join("\n");
        // As is_jekyll_site in hook/jekyll.sh.
        let is_jekyll = site.output.is_none()
            && (!has(".nojekyll")
                || has("_posts")
                || has("_layouts")
                || has("Gemfile") && (has("_config.yml") || has("_config.yaml"))
                || indexes.iter().any(|name| text(name).starts_with("---")));
        let jekyll = (is_jekyll && !has("Gemfile")).then(|| {
            let keys = ["theme:", "remote_theme:", "plugins:", "gems:"];
            let names_gems = || config().lines().any(|line| keys.iter().any(|key| line.starts_with(key)));
            let stands_alone = has("_plugins") && indexes.iter().any(|name| has(name)) && !names_gems();
            if stands_alone { Jekyll::Plain } else { Jekyll::Pages }
        });

        let has_steps = site.build.is_some() || !site.pre_build.is_empty() || !site.post_build.is_empty();
        let (gems, npm) = (has("Gemfile") && (is_jekyll || has_steps), has("package.json") && has_steps);
        let is_named = |start: &str| site.packages.iter().any(|name| name.starts_with(start));
        let ruby = || ruby_name(&text(".ruby-version")).or_else(|| ruby_of_gemfile(&text("Gemfile")));
        let environment = (gems || npm || site.build.is_some() || !site.packages.is_empty()).then(|| Environment {
            ruby: if gems && !is_named("ruby_") { ruby().unwrap_or(USUAL_RUBY.into()) } else { String::new() },
            node: npm && !is_named("nodejs"),
            compiler: gems || npm,
            packages: site.packages.iter().map(|name| name.split('.').map(str::to_owned).collect()).collect(),
        });
        Self { jekyll, environment }
    }
}

/// `ruby_3_4` for a text whose first number is 3.4 or 3.4.1.
fn ruby_name(version: &str) -> Option<String> {
    let numbers = version.trim_start_matches(|c: char| !c.is_ascii_digit());
    let mut numbers = numbers.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u8>);
    Some(format!("ruby_{}_{}", numbers.next()?.ok()?, numbers.next()?.ok()?))
}

fn ruby_of_gemfile(gemfile: &str) -> Option<String> {
    gemfile.lines().find_map(|line| ruby_name(line.trim_start().strip_prefix("ruby ")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tools(settings: &str, files: &[(&str, &str)]) -> Tools {
        let site = toml::from_str(&format!("domain = 'a.org'\nsource = '.'\ntls = 'none'\n{settings}")).unwrap();
        let find = |name: &str| files.iter().find(|(has, _)| *has == name).map(|(_, text)| (*text).to_owned());
        Tools::judge(&site, |name| find(name).is_some(), |name| find(name).unwrap_or_default())
    }

    #[test]
    fn a_host_gets_only_what_a_site_needs() {
        let jekyll = |jekyll| Tools { jekyll: Some(jekyll), environment: None };
        assert_eq!(tools("", &[("README.md", ""), ("package.json", "")]), jekyll(Jekyll::Pages));
        assert_eq!(tools("", &[("_plugins", ""), ("index.md", "")]), jekyll(Jekyll::Plain));
        assert_eq!(
            tools("", &[("_plugins", ""), ("index.md", ""), ("_config.yml", "theme: a")]),
            jekyll(Jekyll::Pages)
        );
        assert_eq!(tools("", &[(".nojekyll", ""), ("_config.yml", ""), ("index.html", "<p>")]), Tools::default());
        assert_eq!(tools("output = '.'", &[("Gemfile", "")]), Tools::default());
        let npm = tools("build = 'npm ci'\noutput = 'dist'", &[("package.json", "")]).environment.unwrap();
        assert!(npm.node && npm.compiler && npm.ruby.is_empty());
    }

    #[test]
    fn the_ruby_is_the_one_that_the_site_asks_for() {
        let ruby = |files: &[_]| tools("", files).environment.unwrap().ruby;
        assert_eq!(ruby(&[("Gemfile", ""), (".nojekyll", ""), ("_config.yml", "")]), USUAL_RUBY);
        assert_eq!(ruby(&[("Gemfile", "ruby '~> 3.1'"), (".ruby-version", "ruby-3.4.1\n")]), "ruby_3_4");
        assert_eq!(ruby(&[("Gemfile", "ruby '~> 3.1'"), (".ruby-version", "system")]), "ruby_3_1");
    }
}
