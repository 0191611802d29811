//! Sites build as they are: with their own gems, as GitHub Pages would, or not at all.

use super::{SITE, commit, git};
use crate::lab::harness::{eventually, lab};
use crate::lab::world::describe;

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_gemfile_and_a_lock_from_a_mac_are_obeyed_and_the_gems_are_kept() {
    lab(1, |lab| {
        lab.write("../gem-source.rb", include_str!("gem-source.rb"));
        let pack = "$LAB/console lab1 sh -c 'cd $(mktemp -d); ruby - jekyll; tar -c .' <../gem-source.rb";
        lab.sh(&format!("set -o pipefail; mkdir ../gems; {pack} | tar -xC ../gems")).exits(0);
        let _server = lab.spawn_sh("exec python3 -m http.server -d ../gems 9292");
        eventually(20, "the gem source", || lab.try_on("lab1", "curl -sf workstation:9292/versions").code == 0);

        let source = "http://workstation:9292/";
        let gemfile = format!("source '{source}'\nruby '3.2.2'\ngem 'jekyll'\ngem 'wax'\ngem 'pollen'\n");
        let lock = format!(
            "GEM\n  remote: {source}\n  specs:\n    pollen (1.0-arm64-darwin)\n    wax (1.0)\n\nPLATFORMS\n  arm64-darwin-23\n\n\
             DEPENDENCIES\n  pollen\n  wax\n\nBUNDLED WITH\n   1.17.3\n"
        );
        let plugin = "require 'wax'; require 'pollen'
            Jekyll::Hooks.register(:site, :post_write) { |site| File.write(site.dest + '/gems.txt', \"#{WAX} #{POLLEN}\") }";
        commit(
            lab,
            &[
                ("Gemfile", &gemfile),
                ("Gemfile.lock", &lock),
                (".bundle/config", "---\nBUNDLE_PATH: \"vendor/bundle\"\nBUNDLE_FROZEN: \"true\"\n"),
                (".ruby-version", "3.2.2\n"),
                (".nojekyll", ""),
                ("_plugins/gems.rb", plugin),
                ("script", "#!/bin/bash\n/usr/bin/hugo version >hugo.txt\n"),
            ],
        );
        describe(lab, "", "packages = ['hugo']\npre_build = ['chmod +x script; ./script']", "");
        lab.honeyctl("deploy").exits(0).says("asks for 3.2, and the build has Ruby 3.3");
        assert_eq!(lab.get("lab1", "/gems.txt").2, "wax 1.0 linux");
        assert!(lab.get("lab1", "/hugo.txt").2.starts_with("hugo v"));

        lab.honeyctl("hook install").exits(0);
        commit(lab, &[("more.txt", "more")]);
        git(lab, "git push").says("is live").never_says("bundle install");
        // Debian has this plugin, and the Gemfile does not.
        commit(lab, &[("_config.yml", "plugins: [jekyll-sitemap]")]);
        git(lab, "git push").says("NOT PUBLISHED").says("jekyll-sitemap");
        commit(lab, &[("Gemfile", &format!("{gemfile}gem 'propolis'\n"))]);
        git(lab, "git push").says("NOT PUBLISHED").says("propolis");

        describe(lab, "", "packages = ['no-such.thing']", "");
        lab.honeyctl("deploy").exits(1).says("nixpkgs has no package no-such");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_site_with_no_gemfile_is_built_as_on_github_pages() {
    lab(1, |lab| {
        git(lab, "git rm -rq .");
        let config = "theme: jekyll-theme-slate\nbaseurl: /a/b\nurl: https://old.example.com\nplugins: [jekyll-feed]\n";
        commit(
            lab,
            &[
                ("_config.yml", config),
                ("README.md", "# Bees\n[More](docs/more.md) at {{ site.github.url }}"),
                ("docs/more.md", "# More bees"),
                ("_posts/2999-01-01-far.md", "---\n---\nfar"),
                ("CNAME", "example.org"),
            ],
        );
        describe(lab, "", "", "");
        lab.honeyctl("deploy").exits(0).says("_posts/2999-01-01-far.md (2999-01-01").says("leads to old.example.com");
        lab.honeyctl("hook install").exits(0);
        let front = lab.get("lab1", "/").2;
        for text in ["jekyll-theme-slate", "href=\"/a/b/docs/more.html\"", "at http://example.org<"] {
            assert!(front.contains(text), "{front}");
        }
        let paths = ["/a/b/", "/a/b/docs/more.html", "/a/b/assets/css/style.css", "/feed.xml", "/CNAME"];
        assert_eq!(paths.map(|path| lab.get("lab1", path).0), [200, 200, 200, 200, 404]);
        assert_eq!(lab.on("lab1", "nix-store -qR /run/current-system | grep -c 'fhs\\|gcc' || true"), "0");
        lab.honeyctl("publish").exits(0).says("unchanged");

        // The baseurl is a folder of the site too. The post is dated by the start of its first build.
        let soon =
            "pre_build = ['test -e ~/when || date -d \"+1 day\" +%FT%T%z >~/when; sed -i s/WHEN/$(<~/when)/ _posts/*']";
        commit(
            lab,
            &[
                ("_config.yml", "baseurl: /docs\npermalink: /:title/\n"),
                ("_posts/2020-01-01-soon.md", "---\ndate: WHEN\n---\nsoon"),
            ],
        );
        describe(lab, "", soon, "");
        lab.honeyctl("publish").exits(0).says("2020-01-01-soon.md");
        assert!(lab.get("lab1", "/").2.contains("href=\"/docs/more/\""));
        assert_eq!(lab.get("lab1", "/soon/").0, 404);
        // The lab shares the machine's clock, so the day passes for the post and for its record.
        let pass = "date -d -1min +%FT%T%z >home/when; sed -i \"s/ until .*/ until $(date +%s)/\" current/meta";
        lab.on("lab1", &format!("cd {SITE}; {pass}"));
        lab.honeyctl("publish").exits(0).says("a post is due");
        assert_eq!(lab.get("lab1", "/soon/").0, 200);

        for (key, name) in [("theme", "hive"), ("remote_theme", "keeper/hive")] {
            commit(lab, &[("_config.yml", &format!("{key}: {name}"))]);
            git(lab, "git push").says("NOT PUBLISHED").says(name);
        }
        git(lab, "git rm -rq _posts");
        commit(lab, &[(".nojekyll", ""), ("index.html", "{{ as it is }}"), ("_static/a.js", "a")]);
        describe(lab, "", "", "");
        lab.honeyctl("publish").exits(0);
        assert_eq!([lab.get("lab1", "/").2, lab.get("lab1", "/_static/a.js").2], ["{{ as it is }}", "a"]);

        let lfs = |bytes: &str| {
            format!(
                "oid=$(printf {bytes} | sha256sum | cut -c 1-64); store=.git/lfs/objects/${{oid:0:2}}/${{oid:2:2}}
                 mkdir -p $store; printf {bytes} >$store/$oid; echo '*.bin filter=lfs' >.gitattributes
                 printf 'version https://git-lfs.github.com/spec/v1\\noid sha256:%s\\nsize 3\\n' $oid >'_static/a b.bin'
                 git add .; git commit -m Large; git push"
            )
        };
        git(lab, &lfs("one")).says("NOT PUBLISHED").says("_static/a b.bin is in Git LFS");
        lab.honeyctl("publish").exits(0);
        commit(lab, &[("more.txt", "more")]);
        git(lab, "git push").says("is live");
        assert_eq!(lab.get("lab1", "/_static/a%20b.bin").2, "one");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_build_of_a_netlify_toml_is_taken_and_a_dev_shell_can_be_named() {
    lab(1, |lab| {
        git(lab, "git rm -rq .");
        commit(
            lab,
            &[
                ("netlify.toml", "[build]\ncommand = 'hugo --quiet'\npublish = 'public'"),
                ("hugo.toml", "title = 'From Hugo'"),
                ("layouts/index.html", "{{ site.Title }}"),
                ("static/_redirects", "/a /\n/b id=1 /"),
            ],
        );
        describe(lab, "", "", "");
        lab.honeyctl("deploy").exits(0).says("_redirects:2: such a row is read only from");
        assert_eq!((&*lab.get("lab1", "/").2, lab.get("lab1", "/a").0), ("From Hugo", 301));
        lab.honeyctl("deploy").exits(0).says("unchanged");

        let flake = r#"{ outputs = _: { devShells.x86_64-linux.docs = derivation {
            name = "shell"; system = "x86_64-linux"; builder = "/usr/bin/bash"; outputs = [ "out" ]; SHELL_NAME = "docs"; }; }; }"#;
        commit(lab, &[("flake.nix", &flake.replace("x86_64", std::env::consts::ARCH))]);
        describe(lab, "", "nix_develop = '.#docs'\nbuild = 'echo -n $SHELL_NAME >index.html'\noutput = '.'", "");
        lab.honeyctl("publish").exits(0);
        assert_eq!(lab.get("lab1", "/").2, "docs");
    });
}
