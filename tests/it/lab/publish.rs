//! Publishing: by `publish` and by a plain push, with every kind of build.

mod builds;
mod pushers;
mod serving;
mod sharing;

use super::harness::{Lab, Out, eventually, lab};
use super::world::{describe, edit, json, reloads};

const SITE: &str = "/srv/honeyctl/example.org";

fn set_up(lab: &Lab, site: &str) {
    describe(lab, "", site, "");
    lab.sh("honeyctl deploy && honeyctl hook install").exits(0);
}

#[track_caller]
fn git(lab: &Lab, script: &str) -> Out {
    lab.sh(&format!("set -e; cd $SITE; {script}")).exits(0)
}

/// Writes these files of the site, and commits them together.
fn commit(lab: &Lab, files: &[(&str, &str)]) {
    files.iter().for_each(|(path, text)| crate::write_file(&lab.site.join(path), text));
    git(lab, "git add -Af; git commit --allow-empty -m Edit");
}

fn live_build(lab: &Lab) -> String {
    lab.on("lab1", &format!("readlink -f {SITE}/current/public"))
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_plain_push_publishes_its_branch_alone_and_a_failure_is_unmistakable() {
    lab(1, |lab| {
        set_up(lab, "");
        lab.commit_site("page.txt", "one");
        // Jekyll would take this away with the rest, if it started its cache afresh.
        let mark = format!("{SITE}/work/.jekyll-cache/Jekyll/Cache/mark");
        lab.on("lab1", &format!("touch {mark}"));
        git(lab, "git push").says("is live");
        assert_eq!(lab.get("lab1", "/page.txt").2, "one");
        lab.on("lab1", &format!("test -e {mark}"));
        lab.honeyctl("deploy").exits(0).says("unchanged");
        lab.honeyctl("publish --force").exits(0);
        lab.on("lab1", &format!("test ! -e {mark}"));

        git(lab, "git switch -c draft; echo -n draft >page.txt; git commit -am Draft; git tag v1; git push lab1 draft v1; git switch main").says("only main is published");
        git(lab, "git push lab1 :draft; git fetch lab1");
        assert_eq!(lab.get("lab1", "/page.txt").2, "one");
        git(
            lab,
            "git reset --hard HEAD~; echo -n two >'a b\"$(c) é.txt'; echo -n dash >./-rf; git add .; git commit -m Odd; git push --force",
        );
        assert_eq!(
            (
                lab.get("lab1", "/page.txt").0,
                lab.get("lab1", "/a%20b%22$(c)%20%C3%A9.txt").2,
                lab.get("lab1", "/-rf").2
            ),
            (404, "two".into(), "dash".into())
        );

        lab.commit_site("bad.md", "---\n---\n{% endif %}");
        git(lab, "git push").says("NOT PUBLISHED").says("bad.md");
        assert_eq!(lab.get("lab1", "/-rf").2, "dash");
        lab.honeyctl("status").exits(0).says("the last push to example.org was not published");
        lab.honeyctl("logs").exits(0).says("failed: git push").says("endif");
        lab.honeyctl("publish").exits(3);
        git(lab, "git rm bad.md index.md; git commit -m Headless; git push")
            .says("NOT PUBLISHED")
            .says("GET / gave 403");
        assert_eq!(lab.get("lab1", "/").0, 200);

        lab.on("lab1", "cd /tmp; PATH=/run/current-system/sw/bin runuser -u honeyctl -- git init -q --bare -b main theme.git; chmod -R a+rwX theme.git");
        let theme = "git revert --no-edit HEAD; git rm bad.md; git init -q -b main theme; echo -n themed >theme/t.txt; git -C theme add .; git -C theme commit -m Theme
            git -C theme push --receive-pack='git -c safe.directory=/tmp/theme.git receive-pack' lab1:/tmp/theme.git main; git submodule add /tmp/theme.git theme; git commit -m Theme; git push";
        git(lab, theme);
        assert_eq!(lab.get("lab1", "/theme/t.txt").2, "themed");
        lab.honeyctl("status").exits(0).never_says("not published");
        lab.on(
            "lab1",
            &format!("cd /; runuser -u honeyctl -- git -C {SITE}/repo.git config receive.denyDeleteCurrent ignore"),
        );
        git(lab, "git push lab1 :main").says("stays as it is");
        assert_eq!(lab.get("lab1", "/").0, 200);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_map_in_the_sites_repository_is_tested_first_needs_no_build_and_stays_private() {
    lab(1, |lab| {
        lab.commit_site("_config.yml", "permalink: /:title/\ninclude: [_redirects.map]\n");
        lab.commit_site("_redirects.map", "\u{feff}/a /new/;\r\n");
        set_up(lab, "");
        assert_eq!((lab.get("lab1", "/a").0, lab.get("lab1", "/_redirects.map").0), (301, 404));

        let (build, reloaded) = (live_build(lab), reloads(lab));
        git(lab, "printf '/a,/new/\n/gone,,410\n/soon,/new/,302\n/p?id=1,/hello/\n/docs/*,/new/\n' | honeyctl redirects compile - -o _redirects.map; git commit -am Map; git push").never_says("jekyll");
        let statuses = ["/a", "/gone", "/soon", "/p?id=1", "/docs/x", "/p"].map(|path| lab.get("lab1", path).0);
        assert_eq!((statuses, live_build(lab), reloads(lab)), ([301, 410, 302, 301, 301, 404], build, reloaded + 1));
        lab.honeyctl("smoke --all").exits(0).says("6 checks passed");

        for bad in [
            "/a /new/;\n/A /other/;\n",
            "/a /new/\n",
            "include /etc/passwd;\n",
            "} server { listen 81; } map $a $b {\n",
        ] {
            lab.commit_site("_redirects.map", bad);
            git(lab, "git push").says("NOT PUBLISHED");
            lab.honeyctl("publish").exits(2).says("_redirects.map:");
        }
        lab.power("lab1", "cycle");
        eventually(30, "nginx starts on the last good map", || lab.get("lab1", "/gone").0 == 410);
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn under_load_publishing_a_failed_build_and_a_rollback_fail_no_request() {
    lab(1, |lab| {
        let page = |version: &str| format!("{}end\n", format!("{version}\n").repeat(20_000));
        lab.commit_site("big.txt", &page("aaaa"));
        set_up(lab, "redirects = 'redirects.csv'");
        let load = "for _ in $(seq 5000); do [ -e /run/lab/stop ] && break
            curl -s -H Host:example.org -w '%{http_code} %{size_download} %{exitcode}\n' -o /dev/null 'lab1/big.txt?[1-10]' -o /dev/null lab1/old/; sleep 0.02; done";
        let visitors = lab.spawn_sh(load);
        lab.commit_site("big.txt", &page("bbbb"));
        lab.append("hosts/lab1/redirects.csv", "/more,/new/\n");
        lab.honeyctl("publish").exits(0);
        lab.commit_site("bad.md", "---\n---\n{% endif %}");
        lab.honeyctl("publish").exits(3);
        lab.honeyctl("rollback --site").exits(0);
        lab.sh("touch /run/lab/stop").exits(0);
        let seen = visitors.finish().stdout;
        let wrong: Vec<_> = seen
            .lines()
            .filter(|line| *line != "200 100004 0" && !(line.starts_with("301 ") && line.ends_with(" 0")))
            .collect();
        assert!(seen.lines().count() > 200 && wrong.is_empty(), "{wrong:?} of {}", seen.lines().count());
        assert_eq!(lab.get("lab1", "/big.txt").2, page("aaaa"));
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn markdown_is_served_to_those_who_ask_whatever_the_permalink() {
    lab(1, |lab| {
        let post = |permalink: &str| {
            format!(
                "---\npermalink: {permalink}\n---\n# Title é\n{{% raw %}}\n{{{{ x }}}}\n{{% endraw %}}\nand {{%- raw -%}}y{{% endraw %}}\n"
            )
        };
        let permalinks = ["/pretty/", "/2024/dated.html", "/bare"];
        for (n, permalink) in permalinks.into_iter().enumerate() {
            lab.commit_site(&format!("_posts/2024-03-0{}-p{n}.markdown", n + 1), &post(permalink));
        }
        lab.commit_site("_posts/2024-04-01-hidden.md", "---\npublished: false\n---\nunpublished");
        lab.commit_site("plain.html", "---\n---\n<p>only html</p>");
        lab.commit_site("style.css", "p { }");
        // Safe mode, as the github-pages gem forces it, loads no plugins.
        lab.commit_site("_config.yml", "permalink: /:title/\nsafe: true\n");
        describe(lab, "", "markdown = true\nredirects = 'redirects.csv'", "");
        lab.honeyctl("deploy").exits(0);

        let ask = |path: &str, accept: &str| {
            lab.sh(&format!("curl -si -H Host:example.org -H 'Accept: {accept}' lab1{path}")).says("Vary: Accept")
        };
        for permalink in permalinks {
            let source = format!("\r\n\r\n---\npermalink: {permalink}\n---\n# Title é\n{{{{ x }}}}\nand y\n");
            ask(permalink, "text/markdown, text/html;q=0.9")
                .says("Content-Type: text/markdown; charset=utf-8\r")
                .says(&source);
            ask(permalink, "text/html").says("Content-Type: text/html").says("<h1");
        }
        ask("/pretty/", "text/html, text/markdown;q=0").says("<h1");
        ask("/plain/", "text/markdown").says("Content-Type: text/html").says("only html");
        ask("/style.css", "text/markdown").says("Content-Type: text/css");
        ask("/old/", "text/markdown").says(" 301 ");
        assert_eq!(lab.on("lab1", &format!("grep -rl unpublished {SITE}/current/public/ || true")), "");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_build_runs_in_order_unprivileged_and_with_any_generator() {
    lab(1, |lab| {
        let steps = r#"pre_build = ['env >env.txt; id -un >who.txt; if test -d .jekyll-cache; then echo -n warm; fi >cache.txt']
            post_build = ['cd $HONEYCTL_OUTPUT; test -e hello/index.md; umask 077; cat who.txt >post.txt']
            markdown = true"#;
        set_up(lab, steps);
        lab.commit_site("Gemfile", "gem 'jekyll'\n");
        git(lab, "git push").says("bundle exec jekyll build").says("is live");
        assert_eq!(lab.get("lab1", "/cache.txt").2, "", "new gems start on an empty cache");
        lab.commit_site("more.txt", "more");
        git(lab, "git push").says("is live");
        assert_eq!(
            (lab.get("lab1", "/post.txt").2, lab.get("lab1", "/cache.txt").2),
            ("honeyctl\n".into(), "warm".into())
        );
        let environment = lab.get("lab1", "/env.txt").2;
        assert!(
            environment.contains("JEKYLL_ENV=production")
                && !environment.contains("GIT_")
                && !environment.contains("SUDO_"),
            "{environment}"
        );

        describe(lab, "", "build = 'mkdir -p out; echo -n made >out/index.html'\noutput = 'out'", "");
        lab.honeyctl("publish").exits(0);
        assert_eq!((lab.get("lab1", "/").2, lab.get("lab1", "/hello/").0), ("made".into(), 404));
        edit(lab, "hosts/lab1/host.toml", "index.html'", "index.html; ln -s /etc/passwd out/p'");
        lab.honeyctl("publish").exits(3).says("leads out of the site");
        describe(lab, "", "output = 'out'", "");
        lab.honeyctl("publish").exits(3).says("left no folder out");

        let flake = r#"{ outputs = _: { devShells.x86_64-linux.default = derivation {
            name = "shell"; system = "x86_64-linux"; builder = "/usr/bin/bash"; outputs = [ "out" ]; FROM_NIX = "in the shell"; }; }; }"#;
        lab.commit_site("flake.nix", &flake.replace("x86_64", std::env::consts::ARCH));
        describe(
            lab,
            "",
            "nix_develop = true\nbuild = 'mkdir -p out; echo -n $FROM_NIX >out/index.html'\noutput = 'out'",
            "",
        );
        lab.honeyctl("publish").exits(0);
        assert_eq!(lab.get("lab1", "/").2, "in the shell");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn other_programs_hear_of_new_content_and_only_of_that() {
    lab(1, |lab| {
        lab.nix("lab1", "systemd.services.herald = { serviceConfig.Type = \"oneshot\"; script = \"cat /srv/honeyctl/example.org/current/source/news.txt >>/tmp/unit\"; };");
        lab.commit_site("news.txt", "1");
        let site = "redirects = 'redirects.csv'\nafter_publish = 'cat news.txt >>/tmp/command'\nafter_publish_unit = 'herald.service'";
        set_up(lab, site);
        let heard = |text: &str| {
            eventually(20, text, || lab.try_on("lab1", "cat /tmp/command /tmp/unit").stdout == text.repeat(2));
        };
        heard("1");
        lab.append("hosts/lab1/redirects.csv", "/more,/new/\n");
        lab.sh("honeyctl publish && honeyctl publish --force && cd $SITE && git commit --allow-empty -m Nothing && git push").exits(0);
        lab.commit_site("_drafts/idea.md", "not shown");
        git(lab, "git push");
        lab.commit_site("news.txt", "X");
        describe(lab, "", site, "[[check]]\nhttp = 'http://example.org/none'\nretries = 0");
        lab.honeyctl("publish").exits(3);
        lab.commit_site("news.txt", "2");
        git(lab, "git push");
        heard("12");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn publish_minds_local_work_other_peoples_commits_and_a_hook_that_is_not_ours() {
    lab(1, |lab| {
        lab.honeyctl("rebuild").exits(0);
        lab.on("lab1", &format!("cd {SITE}; runuser -u honeyctl -- sh -c 'git init -q --bare repo.git; rm -f repo.git/hooks/post-receive; echo echo mine >repo.git/hooks/post-receive'"));
        lab.honeyctl("hook install").exits(0).says("is not honeyctl's; it is set aside");
        assert_eq!(lab.on("lab1", &format!("cat {SITE}/repo.git/hooks/post-receive.before-honeyctl-2")), "echo mine");

        describe(lab, "", "prepare = 'echo -n imported >imported.txt'", "");
        lab.honeyctl("publish").exits(0).says("1 uncommitted change");
        assert_eq!(lab.get("lab1", "/imported.txt").0, 404);
        lab.honeyctl("publish --commit Import").exits(0).never_says("uncommitted");
        assert_eq!(lab.get("lab1", "/imported.txt").2, "imported");
        describe(lab, "", "prepare = 'false'", "");
        lab.honeyctl("publish").exits(1).says("nothing was published");

        describe(lab, "", "", "");
        git(
            lab,
            "cp -a . ../other; cd ../other; echo -n theirs >theirs.txt; git add .; git commit -m Theirs; git push",
        );
        lab.honeyctl("publish").exits(1).says("--replace commits");
        assert_eq!(lab.get("lab1", "/theirs.txt").2, "theirs");
        git(lab, "git pull");
        lab.honeyctl("publish").exits(0).says("unchanged");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn new_rules_are_verified_and_doubtful_ones_and_lost_pages_are_pointed_out() {
    lab(1, |lab| {
        let list = "hosts/lab1/redirects.csv";
        lab.append(list, &(0..300).map(|n| format!("/r{n},/new/\n")).collect::<String>());
        assert_eq!(json(&lab.honeyctl("deploy --json").exits(0))["hosts"][0]["checks"]["passed"], 201);
        lab.honeyctl("smoke --all").exits(0).says("303 checks passed");

        lab.append(list, "/typo,/nwe/\n/second/,/new/\n/tags/*,/topics/:splat\n");
        lab.honeyctl("publish")
            .exits(0)
            .says("a 404 is the end of 1 redirect: /typo -> /nwe/")
            .says("hidden by 1 redirect: /second/");
        // nginx itself sends /hello on to /hello/, which no list shows.
        lab.append(list, "/hello/,/hello\n");
        lab.honeyctl("publish").exits(3).says("a loop through the folder /hello");
        edit(lab, list, "/hello/,/hello\n", "");

        git(lab, "git mv _posts/2024-01-01-hello.md _posts/2024-01-01-hello-world.md; git commit -m Rename");
        lab.honeyctl("publish").exits(0).says("1 page gone with no redirect").says("/hello/,/hello-world/");

        for path in ["/hello/", "/hello/", "/wp-login.php", "/zzzz-qqqq", "/=cmd%1B[2J"] {
            assert_eq!(lab.get("lab1", path).0, 404);
        }
        lab.on(
            "lab1",
            "cd /var/log/nginx; gzip <access.log >access.log.2.gz; sed 's,/hello/,/old/,' access.log >access.log.1",
        );
        let missing =
            json(&lab.honeyctl("redirects missing --json").exits(0).never_says("wp-login").never_says("/old/"));
        assert_eq!((&missing["missing"][0]["path"], &missing["missing"][0]["hits"]), (&"/hello/".into(), &4.into()));
        lab.honeyctl("redirects missing lab1 --lists")
            .exits(0)
            .says("/zzzz-qqqq")
            .says("/hello-world/")
            .never_says("\x1b");
        lab.sh(&format!("honeyctl redirects missing lab1 >>{list} && honeyctl publish")).exits(0);
        assert_eq!(lab.get("lab1", "/hello/").1, "/hello-world/");

        // The map is loaded, but a rule of the user's own answers first.
        lab.nix("lab1", "services.nginx.virtualHosts.\"example.org\".extraConfig = lib.mkOrder 1 \"rewrite ^/late$ /new/ redirect;\";");
        lab.append(list, "/late,/hello-world/\n");
        lab.honeyctl("deploy").exits(3).says("gave 302 to /new/, expected 301 to /hello-world/");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn no_command_of_one_site_can_write_another() {
    lab(1, |lab| {
        // Each step tries the other site's page by both of its paths, and its repository. The build also leaves
        // a setting and a link for the next checkout to act on.
        let stray = format!(
            r#"for file in {{{SITE},/persist/honeyctl/example.org}}/current/public/index.html {SITE}/repo.git/config; do
                 if echo stray >>$file; then echo $file >>/tmp/written; fi
               done
               echo $1 >>/tmp/ran
               [ $1 = build ] || exit 0
               git config core.fsmonitor "bash $PWD/stray checkout"
               [ ! -e /tmp/link ] || ln -sf {SITE}/current/public/index.html .git/objects/info/alternates"#
        );
        lab.commit_site("stray", &stray);
        lab.commit_site("index.html", "first");
        let guest = format!(
            "[[site]]\ndomain = 'guest.example.org'\nsource = '{}'\ntls = 'none'\noutput = '.'\nbuild = 'bash stray build'
             pre_build = ['bash stray pre']\npost_build = ['bash stray post']\nafter_publish = 'bash stray after'",
            lab.site.display()
        );
        describe(lab, "", "output = '.'", &guest);
        lab.on("lab1", "mkdir /persist; mount --bind /srv /persist");
        lab.sh("honeyctl deploy && honeyctl hook install").exits(0);
        lab.on("lab1", "touch /tmp/link");
        lab.commit_site("index.html", "second");
        git(lab, "git push lab1-guest.example.org main").says("is live").says("Read-only file system");
        lab.commit_site("index.html", "third");
        git(lab, "git push lab1-guest.example.org main").says("NOT PUBLISHED");
        assert_eq!(
            lab.on("lab1", "cat /tmp/written 2>/dev/null || true; sort -u /tmp/ran | xargs"),
            "after build checkout post pre"
        );
        assert_eq!(lab.get("lab1", "/").2, "first");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn a_push_finds_its_hook_at_every_moment_of_a_deploy() {
    lab(1, |lab| {
        commit(lab, &[("index.html", "front")]);
        set_up(lab, "output = '.'\nredirects = 'redirects.csv'");
        let watch =
            format!("echo watching; until [[ -e /run/seen ]]; do [[ -x {SITE}/repo.git/hooks/post-receive ]]; done");
        let watcher = lab.spawn_sh(&format!("$LAB/console lab1 /usr/bin/bash -ec '{watch}'"));
        watcher.wait_for("watching");
        for round in 0..3 {
            lab.append("hosts/lab1/redirects.csv", &format!("/round-{round},/\n"));
            lab.honeyctl("publish").exits(0);
        }
        lab.on("lab1", "touch /run/seen");
        watcher.finish().exits(0);
    });
}
