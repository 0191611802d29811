//! audio.sh against real PulseAudio with a null sink.

use honeyctl::quote;

use super::harness::{Lab, Out, eventually, lab};

const SCRIPT: &str = include_str!("../../../src/fleet/check/audio.sh");
/// What a system's own PATH holds, without the Debian tools that the console adds.
const AS_ON_NIXOS: &str = "PATH=/root/bin:/opt/bin:/run/current-system/sw/bin";

fn with_speakers(lab: &Lab, packages: &str) {
    let module = format!(
        "{{ pkgs, ... }}: {{ services.pulseaudio.enable = true; users.users.ops.linger = true;
           environment.systemPackages = [ {packages} ]; }}"
    );
    lab.on("lab1", &format!("echo '{module}' >/etc/nixos/local.nix; nixos-rebuild switch; mkdir -p /opt/bin"));
    eventually(60, "the user's audio socket", || {
        lab.try_on("lab1", "test -S /run/user/$(id -u ops)/pulse/native").code == 0
    });
}

fn as_ops(command: &str) -> String {
    format!("runuser -u ops -- env XDG_RUNTIME_DIR=/run/user/$(id -u ops) {command}")
}

fn pactl(lab: &Lab, arguments: &str) {
    lab.on("lab1", &as_ops(&format!("pactl {arguments}")));
}

fn command(arguments: &[&str]) -> String {
    quote::command(["bash", "-c", SCRIPT, "audio"].iter().chain(arguments))
}

fn ping(lab: &Lab, arguments: &[&str]) -> Out {
    lab.try_on("lab1", &format!("{AS_ON_NIXOS} {}", command(arguments)))
}

#[track_caller]
fn assert_verdict(out: Out, verdict: &str) {
    let last = out.stdout.lines().last().unwrap_or_default();
    assert!(last.starts_with(verdict) && out.stderr.is_empty(), "{}\n{}", out.stdout, out.stderr);
    assert_eq!(out.code, i32::from(!verdict.starts_with("playing: ")));
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_ping_plays_for_root_for_the_user_and_from_a_unit() {
    lab(1, |lab| {
        with_speakers(lab, "pkgs.espeak-ng");
        let playing = "playing: espeak-ng on speakers";
        assert_verdict(ping(lab, &["ops", "--help, it's \"$(touch /tmp/ran)\" & é", ""]), playing);
        lab.write("ping.sh", &command(&["ops", "Signal check."]));
        assert_verdict(lab.sh("ssh lab1 bash <ping.sh"), playing);
        lab.on("lab1", &format!("printf %s {} >/root/audio.sh; chmod 700 /root/audio.sh", quote::shell(SCRIPT)));
        let unit = format!("systemd-run --quiet --wait --pipe -E {AS_ON_NIXOS} /root/audio.sh ops Check.");
        assert_verdict(lab.try_on("lab1", &unit), playing);
        assert_eq!(lab.on("lab1", "find /tmp -name ran -o -name 'tmp.*'; pgrep parec || true"), "");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_ping_tells_each_failure_apart() {
    lab(1, |lab| {
        with_speakers(lab, "");
        let check = |verdict| assert_verdict(ping(lab, &["ops", "Check."]), verdict);
        check("playing: a tone on speakers");
        assert_verdict(ping(lab, &["ops", "Check.", "/srv/absent.onnx"]), "missing voice: ops cannot read");
        lab.on("lab1", "touch /opt/v.onnx /opt/v.onnx.json");
        assert_verdict(ping(lab, &["ops", "Check.", "/opt/v.onnx"]), "missing voice: piper is not on PATH");
        lab.on("lab1", "ln -s /usr/bin/espeak-ng /opt/bin");
        assert_verdict(ping(lab, &["ops", "..."]), "silent: espeak-ng made no sound");

        pactl(lab, "set-sink-mute speakers 1");
        check("muted: ");
        pactl(lab, "set-sink-mute speakers 0");
        pactl(lab, "set-sink-volume speakers 0");
        check("volume zero: ");
        pactl(lab, "set-sink-volume speakers 3%");
        check("silent: speakers put out a peak of");
        pactl(lab, "unload-module module-null-sink");
        check("no output device: ");

        lab.on("lab1", &as_ops("systemctl --user kill --signal STOP pulseaudio.service"));
        check("no audio server: none answers for ops (no answer in time)");
        assert_verdict(ping(lab, &["nobody", "Check."]), "no audio server: none answers");
        assert_verdict(ping(lab, &["stranger", "Check."]), "no audio server: there is no user");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn the_ping_says_the_time_at_the_voices_own_rate() {
    lab(1, |lab| {
        with_speakers(lab, "");
        // A stand-in for piper, whose voice is four seconds of a tone at 16000 Hz.
        let piper = r#"#!/usr/bin/python3
import math, struct, sys, wave
open("/tmp/said", "w").write(sys.stdin.read())
with wave.open(sys.argv[sys.argv.index("-f") + 1], "wb") as out:
    out.setparams((1, 2, 16000, 0, "NONE", ""))
    out.writeframes(b"".join(struct.pack("<h", int(9000 * math.sin(n / 5))) for n in range(64000)))"#;
        let files = "chmod +x /opt/bin/piper; touch /opt/v.onnx /opt/v.onnx.json";
        lab.on("lab1", &format!("echo {} >/opt/bin/piper; {files}", quote::shell(piper)));
        let watch = as_ops("timeout 60 sh -c 'until pactl list short sink-inputs | grep Hz; do sleep 0.1; done'");
        let both = format!("{watch} >/tmp/stream & {} && wait", command(&["ops", "It is {time}.", "/opt/v.onnx"]));
        assert_verdict(lab.try_on("lab1", &format!("PATH=/opt/bin:$PATH; {both}")), "playing: piper");
        lab.on("lab1", "grep '1ch 16000Hz' /tmp/stream; grep -x 'It is [0-2][0-9]:[0-5][0-9]\\.' /tmp/said");
    });
}

/// piper belongs to the workstation's Python, so the ping runs there, on the hosts' PulseAudio programs.
#[test]
#[ignore = "needs the lab, piper on PATH, and a voice in $PIPER_VOICE"]
fn the_ping_speaks_with_a_real_piper_voice() {
    lab(0, |lab| {
        let voice = std::env::var("PIPER_VOICE").expect("PIPER_VOICE names a .onnx model");
        lab.sh(r#"set -e
            root=$LAB_IMAGE/root loader=$(echo "$LAB_IMAGE"/root/usr/lib/*-linux-gnu*/ld-linux*.so.*)
            modules=$(echo "$root"/usr/lib/pulse-*/modules)
            for tool in pulseaudio pactl parec paplay; do
                printf '#!/bin/sh\nexec %s --library-path %s --argv0 %s %s "$@"\n' "$loader" \
                    "${loader%/*}:${loader%/*}/pulseaudio:$modules" $tool "$root/usr/bin/$tool" >/run/lab/bin/$tool
                chmod +x /run/lab/bin/$tool
            done
            mkdir -p -m 700 /run/user/0
            LD_BIND_NOW=1 XDG_RUNTIME_DIR=/run/user/0 pulseaudio -n --exit-idle-time=-1 --dl-search-path="$modules" \
                -L module-null-sink -L module-native-protocol-unix &
            timeout 30 sh -c 'until [ -S /run/user/0/pulse/native ]; do sleep 0.1; done'"#)
            .exits(0);
        assert_verdict(lab.sh(&command(&["root", "Signal check. The time is {time}.", &voice])), "playing: piper");

        lab.sh("echo broken >v.onnx; cp \"$PIPER_VOICE.json\" v.onnx.json").exits(0);
        assert_verdict(lab.sh(&command(&["root", "Check.", "v.onnx"])), "missing voice: piper cannot speak");
    });
}

#[test]
#[ignore = "needs the lab: scripts/test"]
fn an_audio_check_guards_a_deploy_and_its_heartbeat_repeats() {
    lab(1, |lab| {
        lab.nix("lab1", "services.pulseaudio.enable = true; users.users.ops.linger = true;");
        let check = "[[check]]\naudio = \"It's {time}, 100% \\\"$HOME\\\".\"\nuser = 'ops'\n";
        lab.write("hosts/lab1/host.toml", &format!("ssh = 'lab1'\n{check}"));
        lab.honeyctl("deploy").exits(0).says("1 check passed");

        pactl(lab, "set-sink-mute @DEFAULT_SINK@ 1");
        lab.append("hosts/lab1/host.toml", "every = 3600\nretries = 0\n");
        lab.honeyctl("deploy").exits(3).says("muted: ");
        pactl(lab, "set-sink-mute @DEFAULT_SINK@ 0");
        super::world::edit(lab, "hosts/lab1/host.toml", "3600", "2");
        lab.honeyctl("deploy --skip-checks").exits(0);
        eventually(60, "two heartbeats", || {
            lab.on("lab1", "journalctl -u honeyctl-heartbeat -o cat").matches("playing: ").count() >= 2
        });
    });
}
