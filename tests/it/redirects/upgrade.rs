//! Fleets that hold their own copies of the first nginx templates.

use honeyctl::redirects;

use super::nginx::{Nginx, Setup, answer};
use super::site::compile;

const OLDER: [Setup; 3] = [Setup::Released(true, true), Setup::Released(true, false), Setup::Released(false, true)];

#[test]
#[ignore = "needs nginx: scripts/test"]
fn a_list_without_routes_is_served_under_any_mix_of_templates() {
    let map = compile("list", "/a,/x\n/b,/x,302\n/c?p=1,/x\n/d/*,/x/*\n/e,,410\n").map;
    for setup in OLDER {
        let (http, server) = setup.templates();
        assert_eq!(redirects::lint_setup(&map, "list", http, server), None);
        assert_eq!(Nginx::serve(setup, &map).probe(&map), 5);
    }
}

#[test]
#[ignore = "needs nginx: scripts/test"]
fn routes_are_refused_for_older_templates_and_fail_their_checks_there() {
    let map = compile("_redirects", "/kept /x\n/d/* /x/:splat\n").map;
    let (http, server) = Setup::Full.templates();
    assert_eq!(redirects::lint_setup(&map, "list", http, server), None);
    for setup in OLDER {
        let (http, server) = setup.templates();
        assert!(redirects::lint_setup(&map, "list", http, server).is_some());
        let nginx = Nginx::serve(setup, &map);
        nginx.add_page("kept");
        nginx.expect(&[("/kept", "200")]);
        for probe in redirects::entries(&map).iter().map(|entry| entry.probe().unwrap()) {
            assert_ne!(nginx.get(&probe.path), answer(probe.status, probe.location.as_deref()));
        }
    }
}
