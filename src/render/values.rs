//! The variables that templates see. Users' own templates rely on these names.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::site::tools::{Jekyll, Tools};
use crate::fleet::Host;
use crate::fleet::spec::{Site, Tls};
use crate::redirects;

pub fn host(host: &Host) -> Value {
    let spec = &host.spec;
    json!({
        "name": host.name,
        "tags": spec.tags,
        "acme_email": spec.acme_email.as_deref().unwrap_or(""),
        "build_timeout": spec.build_timeout,
    })
}

/// An identifier for nginx's variables, short enough for its default hash tables.
pub fn nginx_id(site: &Site) -> String {
    format!("s{:.6}", crate::tree::digest(&*site.domain))
}

pub fn site(site: &Site) -> Value {
    json!({
        "domain": site.domain,
        "aliases": site.aliases,
        "id": nginx_id(site),
        "scheme": site.scheme(),
        "acme": site.tls == Tls::Acme,
        "certificate": site.certificate.as_deref().unwrap_or(""),
        "key": site.key.as_deref().unwrap_or(""),
        "user": site.user(),
        "repo": site.repo(),
        "folder": site.folder(),
        "files": site.part().live(),
        "markdown": site.markdown,
        "pre_build": site.pre_build,
        "build": site.build.as_deref().unwrap_or(""),
        "output": site.output.as_deref().unwrap_or(""),
        "post_build": site.post_build,
        "nix_develop": site.nix_develop.is_used(),
        "redirect_aliases": site.redirect_aliases,
        "pushers": site.pushers,
        "after_publish": site.after_publish.as_deref().unwrap_or(""),
        "after_publish_unit": site.after_publish_unit.as_deref().unwrap_or(""),
    })
}

pub fn system(of: &Host, imports: &[String], host_hardware: bool) -> Value {
    let spec = &of.spec;
    let audio = || spec.checks.iter().filter(|check| check.audio.is_some());
    let tools: Vec<_> = spec.sites.iter().map(|site| Tools::of(of, site)).collect();
    let packages = |with_jekyll: bool| {
        let packages = [
            (true, &["rsync"][..]),
            (!spec.sites.is_empty(), &["git"]),
            (with_jekyll, &["jekyll", "bundler"]),
            (audio().next().is_some(), &["espeak-ng", "pulseaudio"]),
            (audio().any(|check| check.voice.is_some()), &["piper-tts"]),
        ];
        packages.into_iter().filter(|(needed, _)| *needed).flat_map(|(_, names)| names).collect::<Vec<_>>()
    };
    // Sites that need the same share one environment, which Nix then evaluates once.
    let environments: BTreeSet<_> = tools.iter().filter_map(|tools| tools.environment.as_ref()).collect();
    let sites = spec.sites.iter().zip(&tools).map(|(each, tools)| {
        let at = environments.iter().position(|has| Some(*has) == tools.environment.as_ref());
        let mut values = site(each);
        values["tools"] = json!({ "pages": tools.jekyll == Some(Jekyll::Pages), "environment": Vec::from_iter(at) });
        values
    });
    let heartbeats = audio().filter(|check| check.every.is_some()).enumerate().map(|(at, check)| {
        json!({
            "unit": if at == 0 { "honeyctl-heartbeat".to_owned() } else { format!("honeyctl-heartbeat-{}", at + 1) },
            "user": crate::fleet::check::audio::speaker(check, of).unwrap_or(""),
            "text": check.audio,
            "voice": check.voice.as_deref().unwrap_or(""),
            "every": check.every,
        })
    });
    let secrets = spec.secrets.iter().map(|secret| {
        json!({
            "name": secret.name,
            "path": secret.path(),
            "owner": secret.owner(),
            "group": secret.group(),
            "mode": format!("{:04o}", secret.mode()),
        })
    });
    let syncs = spec.syncs.iter().map(|sync| json!({ "to": sync.to, "owner": sync.owner.as_deref().unwrap_or("") }));
    json!({
        "host": host(of),
        "imports": imports,
        "host_hardware": host_hardware,
        "packages": packages(spec.sites.iter().any(|site| site.output.is_none() && !site.nix_develop.is_used())),
        "programs": packages(tools.iter().any(|tools| tools.jekyll == Some(Jekyll::Plain))),
        "environments": environments,
        "sites": sites.collect::<Vec<_>>(),
        "map_hash": { "bucket_size": redirects::HASH_BUCKET_SIZE, "max_size": redirects::HASH_MAX_SIZE },
        "longest_name": spec.sites.iter().flat_map(Site::names).map(|name| name.len()).max().unwrap_or(0),
        "map_files": redirects::MAP_FILES,
        "secrets": secrets.collect::<Vec<_>>(),
        "syncs": syncs.collect::<Vec<_>>(),
        "heartbeats": heartbeats.collect::<Vec<_>>(),
        "desktop": spec.desktop.as_ref().map(|desktop| json!({
            "user": desktop.user,
            "port": desktop.port(),
            "direct": desktop.direct,
            "session": desktop.session.as_deref().unwrap_or(""),
        })),
    })
}
