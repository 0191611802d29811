//! Which of FreeRDP's flags a user may add.

/// Why `flag` cannot be passed on, with the remedy. Do not show the flag beside it: it may hold a password.
pub fn refuse_flag(flag: &str) -> Option<&'static str> {
    const SECRET: &str =
        "it carries a password or token, which would show in `ps` and in git; keep the password in secrets.nix";
    const TRUST: &str =
        "it could turn off the certificate check; remove it, since honeyctl trusts a host's certificate on first use";
    const OURS: &str = "honeyctl sets the address, the user and the way that the password travels; remove it";
    const FORM: &str =
        "it is not one FreeRDP flag; give each as a string of its own, such as \"+clipboard\" or \"/scale:140\"";

    let flag = flag.to_ascii_lowercase();
    let bare = flag.trim_start_matches(['/', '+', '-']);
    let (name, value) = bare.split_once([':', '=']).unwrap_or((bare, ""));
    // Anything else is read as a connection file, which can set whatever it likes.
    let is_flag = bare.len() < flag.len()
        && !name.is_empty()
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        && ![".rdp", ".rdpw", ".msrcincident"].iter().any(|ending| flag.ends_with(ending));
    if !is_flag || flag.contains(char::is_control) || value.contains(" /p:") {
        return Some(FORM);
    }
    let has = |options: &[&str]| value.split(',').any(|part| options.iter().any(|option| part.starts_with(option)));
    match name {
        "p" | "password" | "gp" | "gat" | "pth" | "pass-the-hash" | "assistance" | "reconnect-cookie"
        | "endpointfedauth" => Some(SECRET),
        "gateway" | "gw" if has(&["p:", "access-token:", "bearer:"]) => Some(SECRET),
        "smartcard-logon" if has(&["pin:"]) => Some(SECRET),
        "proxy" if value.contains('@') => Some(SECRET),
        "cert" | "cert-ignore" | "cert-tofu" | "cert-deny" | "cert-name" | "ignore-certificate" | "tune"
        | "authentication" => Some(TRUST),
        // RDP's own security layer has no certificate to check.
        "sec" if value.split(',').any(|layer| layer.starts_with("rdp") && layer != "rdp:off") => Some(TRUST),
        "sec-rdp" if !flag.starts_with("-s") => Some(TRUST),
        "v" | "port" | "u" | "from-stdin" | "args-from" => Some(OURS),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_with_a_password_or_against_the_certificate_check_are_refused() {
        for (flags, why) in [
            ("/p:x -p:x --p /P:x /gp:x /pth:0 /gateway:g:example.org,p:x /proxy:http://a:b@example.org", "password"),
            (
                "/cert:ignore /cert-ignore +cert-ignore /cert:name:x,ignore /sec:rdp /sec:tls,rdp:on +sec-rdp",
                "certificate",
            ),
            ("/tune:FreeRDP_IgnoreCertificate:true -authentication", "certificate"),
            ("/v:example.org /port:1 /args-from:env:X /from-stdin", "honeyctl sets"),
            ("clipboard desk.rdp /desk.rdp /home/desk.rdp /f\n/p:x /", "not one FreeRDP flag"),
        ] {
            for flag in flags.split(' ') {
                assert!(refuse_flag(flag).is_some_and(|reason| reason.contains(why)), "{flag}");
            }
        }
        assert!(refuse_flag("").is_some() && refuse_flag("/f /p:x").is_some() && refuse_flag("/w:9 /p:x").is_some());
    }

    #[test]
    fn ordinary_flags_pass() {
        for flag in
            ["+clipboard", "-wallpaper", "/f", "/printer", "/sec:tls", "-sec-rdp", "/t:My desk", "/drive:a,/srv/a"]
        {
            assert_eq!(refuse_flag(flag), None, "{flag}");
        }
    }
}
