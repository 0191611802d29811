//! What nginx answers once a list is compiled and installed.

use super::nginx::{self, Nginx, Setup};

#[test]
#[ignore = "needs nginx: scripts/test"]
fn an_index_file_goes_to_its_folder_without_a_loop() {
    let map = honeyctl::redirects::compile(b"/a/index.html,/a/", "list", &Default::default()).unwrap().map;
    assert_eq!(nginx::test(Setup::Full, &[&map]), Ok(String::new()));
    let nginx = Nginx::serve(Setup::Full, &map);
    nginx.add_page("a/index.html");
    nginx.expect(&[("/a/index.html", "301 /a/"), ("/a/", "200")]);
}
