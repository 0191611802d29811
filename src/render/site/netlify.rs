//! The build that a site's netlify.toml describes.

use serde::Deserialize;

use crate::fleet::names::Name;
use crate::fleet::spec::Site;
use crate::git::Source;

#[derive(Deserialize)]
struct File {
    build: Build,
}

#[derive(Deserialize)]
struct Build {
    base: Option<String>,
    command: Option<String>,
    publish: String,
}

/// `site` with that build as its own. One that host.toml describes, and one that is Jekyll's, stay as they are.
pub fn adopt(site: &Site, source: Option<&Source>) -> Site {
    let tip = source.and_then(|source| Some((source, source.tip(super::branch(site, Some(source)))?)));
    with_build(site, |name| tip.and_then(|(source, commit)| source.file(commit, name))).unwrap_or_else(|| site.clone())
}

fn with_build(site: &Site, file: impl Fn(&str) -> Option<Vec<u8>>) -> Option<Site> {
    let text = String::from_utf8(file("netlify.toml").filter(|_| site.output.is_none())?).ok()?;
    let has = |name: &str| file(name).is_some();
    let build = toml::from_str::<File>(&text).ok().filter(|_| !has("_config.yml") && !has("_config.yaml"))?.build;
    let output = build.publish.trim_matches('/');
    let is_top = |folder: &String| matches!(folder.trim_matches('/'), "" | ".");
    if output.split('/').any(|part| part == "..") || !build.base.as_ref().is_none_or(is_top) {
        return None;
    }
    let mut site = site.clone();
    site.output = Some(if output.is_empty() { "." } else { output }.to_owned());
    site.build = build.command.filter(|command| !command.trim().is_empty());
    if let Some(command) = &site.build {
        if has("package.json") {
            site.pre_build.insert(0, if has("package-lock.json") { "npm ci" } else { "npm install" }.into());
        }
        // Netlify brings these by itself.
        let is_used = |program: &&str| command.split(|c: char| !c.is_ascii_alphanumeric()).any(|word| word == *program);
        let programs = ["hugo", "zola"].into_iter().filter(is_used);
        site.packages.extend(programs.filter_map(|name| Name::try_from(name.to_owned()).ok()));
    }
    Some(site)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_build_is_taken_unless_the_site_is_jekylls_or_it_leaves_the_checkout() {
        let site = toml::from_str("domain = 'a.org'\nsource = '.'\ntls = 'none'").unwrap();
        let taken = |build: &str, others: &[&str]| {
            let text =
                |name: &str| (name == "netlify.toml" || others.contains(&name)).then(|| format!("[build]\n{build}"));
            super::with_build(&site, |name| text(name).map(String::into_bytes))
        };
        let npm =
            taken("command = 'npm run build'\npublish = '/dist/'", &["package.json", "package-lock.json"]).unwrap();
        assert_eq!((npm.output.as_deref(), &npm.pre_build[..]), (Some("dist"), &["npm ci".to_owned()][..]));
        assert!(taken("publish = '_site'", &["_config.yml"]).is_none());
        assert!(taken("publish = '../x'", &[]).is_none());
    }
}
