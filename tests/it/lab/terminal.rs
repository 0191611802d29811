//! A program in a real terminal.

use super::harness::{Lab, eventually, lab};

pub struct Terminal<'a>(&'a Lab);

impl<'a> Terminal<'a> {
    pub fn start(lab: &'a Lab, command: &str) -> Self {
        lab.write("../terminal.sh", &format!("trap : INT\n{command}\necho \"[exit $?]\"\nsleep 600\n"));
        // A server that is still dying would take the new session with it.
        lab.sh("tmux -S /run/lab/tmux kill-server; rm -f /run/lab/tmux");
        lab.sh("tmux -S /run/lab/tmux new -d -x 200 -y 50 'bash ../terminal.sh'").exits(0);
        Self(lab)
    }

    pub fn screen(&self) -> String {
        self.0.sh("tmux -S /run/lab/tmux capture-pane -p -J -S -2000").stdout
    }

    #[track_caller]
    pub fn shows(&self, text: &str) -> &Self {
        eventually(120, text, || self.screen().contains(text) || self.screen().contains("[exit "));
        assert!(self.screen().contains(text), "no {text:?} in:\n{}", self.screen());
        self
    }

    pub fn enter(&self, text: &str) -> &Self {
        // A password prompt turns echo off, and drops what was typed, just after it shows.
        self.0
            .sh(&format!(
                "sleep 0.3; tmux -S /run/lab/tmux send-keys -l {} \\; send-keys Enter",
                honeyctl::quote::shell(text)
            ))
            .exits(0);
        self
    }

    pub fn press(&self, key: &str) -> &Self {
        self.0.sh(&format!("tmux -S /run/lab/tmux send-keys {key}")).exits(0);
        self
    }
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn no_color_takes_the_colours_out_of_help_errors_and_progress() {
    lab(1, |lab| {
        for (args, status) in [("--help", 0), ("plan nobody", 2), ("plan", 0)] {
            let is_styled = |setting: &str| {
                // `script` keeps what a screen would have wiped, the live line for one.
                let command = format!("env {setting} TERM=xterm script -qec 'honeyctl {args}' /dev/null");
                let written = lab.sh(&command).exits(status).stdout;
                let mut sequences = written.split("\x1b[").skip(1);
                sequences.any(|rest| rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').starts_with('m'))
            };
            assert_eq!((is_styled("-u NO_COLOR"), is_styled("NO_COLOR=1")), (true, false), "{args}");
        }
    });
}
