//! What the syntax check blames, and what the questions about a file answer.

use super::*;

/// The line marked `#!` is the one to blame.
#[track_caller]
fn blames(text: &str, message: &str) {
    let line = text.lines().position(|line| line.contains("#!")).unwrap() + 1;
    let problem = check(text, "f.nix").unwrap_err();
    assert!(problem.line == Some(line) && problem.message.contains(message), "{problem}");
}

#[test]
fn an_open_string_is_blamed_where_it_opens() {
    blames("{\n  a = '' #!\n    x;\n  b = 1;\n}\n", "`''` string");
    blames("{\n  a = \"x; #!\n  b = 1;\n}\n", "`\"` string");
    blames("{\n  a = \"x\\\"; #!\n}\n", "`\"` string");
}

#[test]
fn a_string_closed_by_the_next_one_is_blamed_where_it_opens() {
    blames("{\n  z = ''\n    ok\n  '';\n  a = '' #!\n    x;\n  b = ''\n    y ${z}\n  '';\n}\n", "`''` string");
    blames("{\n  a = '' #!\n    x\n  b = write \"n\" ''\n    y\n  '';\n}\n", "`''` string");
    blames("{\n  a = \"x; #!\n  b = \"y\";\n  c = \"\";\n}\n", "`\"` string");
    blames("[\n  \"x #!\n  \"y\"\n  \"z\"\n]\n", "`\"` string");
}

#[test]
fn a_semicolon_before_a_joined_list_is_blamed() {
    blames("{\n  imports = [ ./a.nix ]; #!\n\n    ++ more;\n}\n", "before `++`");
}

#[test]
fn a_missing_semicolon_is_blamed_on_the_value_that_lacks_it() {
    for next in ["b = 2;", "b.\"c\".d = 2;", "\"b\" = 2;", "inherit b;", ""] {
        for value in ["1", "x.y", "[ ]", "{ }", "\"x\"", "''\n    x''", "''\n    x\n  ''", "with p; [ q ]"] {
            blames(&format!("{{\n  a = {value} #!\n\n  # note\n  {next}\n}}\n"), "`;` is missing");
        }
    }
}

#[test]
fn an_open_bracket_is_blamed_where_it_opens() {
    blames("{\n  a = { #!\n    b = 1;\n\n  c = {\n    d = 1;\n  };\n}\n", "`{`");
    blames("{\n  a = [ #!\n    b\n  ;\n  c = [ ];\n}\n", "`[`");
    blames("{\n  a = (f #!\n    x;\n}\n", "`(`");
    blames("{ #!\n  a = 1;\n", "`{`");
    blames("(1 ] #!", "closing bracket");
}

#[test]
fn a_surplus_bracket_is_blamed_where_it_stands() {
    blames("{\n  a = {\n    b = 1;\n    }; #!\n  };\n  c = 1;\n}\n", "closing bracket");
    blames("{\n  a = f\n    x); #!\n}\n", "closing bracket");
}

#[test]
fn habits_from_other_languages_are_named() {
    blames("{\n  a = [ 1, 2 ]; #!\n}", "`,`");
    blames("{\n  a = 'x'; #!\n}", "kind of quote");
    blames("{\n  a = “x”; #!\n}", "kind of quote");
    blames("{\n  a\u{a0}= 1; #!\n}", "no-break space");
    blames("{\n  a: 1; #!\n}", "`=` is missing");
    blames("{\n  a = ./b/; #!\n}", "path");
    blames("{\n  /* a #!\n}", "comment");
    blames("#!", "no Nix expression");
}

#[test]
fn deep_nesting_and_long_chains_do_not_overflow_the_stack() {
    for link in ["[", "(", "{a=", "\"${", "! ", "- ", "a ++ ", "a + ", "a.b or ", "x: ", "f "] {
        let _ = check(&format!("{}1", link.repeat(900)), "f.nix");
        assert!(check(&format!("{}1", link.repeat(30_000)), "f.nix").unwrap_err().message.contains("too deeply"));
    }
    assert_eq!(
        outline(&format!("{}./a{}", "[".repeat(2000), "]".repeat(2000)), "").unwrap().paths,
        [(1, "./a".into())]
    );
    assert_eq!(check(&format!("{{ a = [ {} ]; }}", "b.c \"d\" { } ".repeat(5000)), "f.nix"), Ok(()));
}

#[test]
fn no_jumble_of_tokens_panics_or_is_quoted() {
    let pieces: Vec<_> =
        "{ } [ ] ( ) \" '' ' ${ $ \\ ; = : , . ... @ ? ++ // /* # \n \n é ./a / ~ <b> 1 let in inherit or if with imports hunter2 \u{a0}"
            .split(' ')
            .chain([" "; 6])
            .collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let text: String = (0..random.usize(..14)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        if let Err(problem) = check(&text, "f.nix") {
            assert!(problem.line.is_some() && !problem.to_string().contains("hunter2"), "{text:?}: {problem}");
        }
    }
}

#[test]
fn a_flakes_outputs_are_wrapped_in_place() {
    for marked in [
        "{ outputs = { self }: «{ a = 1; }»; }",
        "rec {\n  inputs.outputs = 1;\n  \"outputs\" = all@{ self, ... }:\n    # why\n    «let a = 1;\n    in { }» # end\n  ;\n}",
        "({ outputs = ({ x ? y: z }@all: «with all; { }» /* end */); })",
    ] {
        let wrapped = wrap_flake_outputs(&marked.replace(['«', '»'], ""), "flake.nix", "wrap").unwrap();
        assert_eq!(wrapped, marked.replace('«', "wrap (").replace('»', ")"));
    }
    assert_eq!(wrap_flake_outputs("{outputs=i:{};}", "flake.nix", "wrap").unwrap(), "{outputs=i: wrap ({});}");
}

#[test]
fn outputs_that_are_no_function_literal_are_refused() {
    assert_eq!(wrap_flake_outputs("{\n outputs = import ./o.nix; }", "flake.nix", "w").unwrap_err().line, Some(2));
    assert!(wrap_flake_outputs("{ }", "flake.nix", "w").unwrap_err().message.contains("`outputs`"));
}

const MODULE: &str = r#"{ lib, ... }: let inner = { imports = [ ./inner.nix ]; }; in {
  imports = [ ./a.nix (../b) /etc/c.nix <nixpkgs/d> # ./comment.nix
    (import ./e.nix 1) ./${f}.nix "./string.nix"
  ] ++ lib.optionals (builtins.pathExists ./g.nix) [ ./g.nix ] ++ [ ./h.nix ];
  text = "${~/i}";
}"#;

fn listed(found: Vec<(usize, String)>) -> String {
    found.iter().map(|(line, path)| format!("{line}:{path}")).collect::<Vec<_>>().join(" ")
}

#[test]
fn paths_are_the_literal_ones() {
    let all = "1:./inner.nix 2:./a.nix 2:../b 2:/etc/c.nix 3:./e.nix 4:./g.nix 4:./g.nix 4:./h.nix 5:~/i";
    assert_eq!(listed(outline(MODULE, "").unwrap().paths), all);
}

#[test]
fn imports_are_the_unconditional_ones() {
    assert_eq!(listed(outline(MODULE, "").unwrap().imports), "2:./a.nix 2:../b 2:/etc/c.nix 4:./h.nix");
    assert_eq!(listed(outline("{ imports = if x then [ ./a.nix ] else [ ]; }", "").unwrap().imports), "");
}
