//! What `ssh -v` has written so far. ssh has one status for every failure and does not report how it got in, so only
//! its words tell. A jump host's ssh writes to the same place, before the host's own turn.

const DEBUG: &str = "debug1: ";

#[derive(Debug, Default, PartialEq)]
pub struct Log {
    /// What is meant for a person: banners, warnings, errors, and whatever a proxy prints.
    pub said: Vec<String>,
    /// Whether a server or a proxy has spoken, and has not let us in yet.
    pub engaged: bool,
    /// Whether that server has been offered anything to prove who we are.
    offered: bool,
    pub proxied: bool,
    /// Whether the last server to let us in took a password or a code.
    pub typed: bool,
    /// Its address and port.
    pub peer: Option<(String, u16)>,
}

impl Log {
    pub fn parse(mut text: &str) -> Self {
        let (mut log, mut method, mut typed) = (Self::default(), "", false);
        while !text.is_empty() {
            // ssh's own entries end in CR LF, and may hold line breaks.
            if let Some(rest) = text.strip_prefix(DEBUG) {
                let entry;
                (entry, text) = rest.split_once("\r\n").unwrap_or((rest, ""));
                log.engaged |= entry.starts_with("Remote protocol version");
                log.proxied |= entry.starts_with("Executing proxy");
                if let Some(next) = entry.strip_prefix("Next authentication method: ") {
                    (method, log.offered) = (next, true);
                }
                continue;
            }
            let line = text.split_inclusive('\n').next().unwrap_or(text);
            let line = line.split(DEBUG).next().unwrap_or(line);
            text = text.strip_prefix(line).unwrap_or_default();
            let is_typed = matches!(method, "password" | "keyboard-interactive");
            match line.trim_end() {
                "" => {}
                line if line.starts_with("Authenticated to ") => {
                    (log.typed, log.peer) = (typed || is_typed, peer(line));
                    (log.engaged, log.offered, method, typed) = (false, false, "", false);
                }
                line if line.starts_with("Authenticated ") && line.ends_with("partial success.") => typed |= is_typed,
                line if ["OpenSSH_", "Transferred: ", "Bytes per "].iter().any(|noise| line.starts_with(noise)) => {}
                line => {
                    log.said.push(line.to_owned());
                    log.engaged = true;
                }
            }
        }
        log
    }

    fn says(&self, signs: &[&str]) -> bool {
        self.said.iter().any(|line| signs.iter().any(|sign| line.contains(sign)))
    }

    /// For a login that has failed: whether the host and we have turned each other down.
    pub fn is_refusal(&self) -> bool {
        // sshd just hangs up on an expired account, but also while the machine starts or stops.
        let hung_up = self.offered && self.says(&["Connection closed by"]) && !self.says(&["booting up", "going down"]);
        hung_up || self.says(&["Permission denied (", "Host key verification failed", "authentication failures"])
    }

    /// For a login that has failed: whether no packet can have reached a server.
    pub fn is_unreachable(&self) -> bool {
        !self.proxied && self.says(&["No route to host", "Network is unreachable", "Could not resolve hostname"])
    }
}

/// From `Authenticated to NAME ([ADDRESS]:PORT) …`.
fn peer(line: &str) -> Option<(String, u16)> {
    let (address, rest) = line.split_once(" ([")?.1.split_once("]:")?;
    Some((address.to_owned(), rest.split_once(')')?.0.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const GREETED: &str = "OpenSSH_9.2p1\r\ndebug1: Remote protocol version 2.0\r\n";

    fn by(method: &str) -> String {
        format!("debug1: Next authentication method: {method}\r\n")
    }

    #[test]
    fn a_banner_is_told_from_ssh_s_own_entries_however_either_ends() {
        let log =
            Log::parse(&format!("{GREETED}debug1: GSS failure\nNo ticket\n\r\nOpen\nthe link{}", by("publickey")));
        assert_eq!((log.said, log.engaged), (vec!["Open".to_owned(), "the link".to_owned()], true));
    }

    #[test]
    fn only_the_hosts_own_methods_count_and_each_of_them_does() {
        let jump = format!("{GREETED}{}Authenticated to j ([10.0.0.1]:22) using \"password\".\r\n", by("password"));
        let key = format!("{}Authenticated to h ([fe80::1%eth0]:2) using \"publickey\".\r\n", by("publickey"));
        assert!(!Log::parse(&jump).engaged);
        let log = Log::parse(&format!("{jump}{GREETED}{key}"));
        assert_eq!((log.typed, log.peer), (false, Some(("fe80::1%eth0".into(), 2))));
        let partly = "Authenticated using \"password\" with partial success.\r\n";
        assert!(Log::parse(&format!("{GREETED}{}{partly}{key}", by("password"))).typed);
    }

    #[test]
    fn a_host_that_is_down_or_starting_has_not_refused() {
        let closed = "Connection closed by 10.0.0.1 port 22\r\n";
        let offered = format!("{GREETED}{}", by("publickey"));
        for (text, refused) in [
            (format!("{offered}ops@h: Permission denied (publickey).\r\n"), true),
            (format!("{offered}{closed}"), true),
            (format!("{offered}System is booting up.\n{closed}"), false),
            (closed.to_owned(), false),
            ("ssh: connect to host h port 22: Connection refused\r\n".to_owned(), false),
        ] {
            assert_eq!(Log::parse(&text).is_refusal(), refused, "{text}");
        }
    }
}
