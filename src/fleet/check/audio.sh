#!/usr/bin/env bash
# audio.sh USER TEXT [VOICE]: speaks TEXT in USER's audio session, and exits 0 only if sound came out.
# `{time}` in TEXT becomes the time. VOICE is a piper model; without one espeak-ng speaks, or a tone sounds.
# The last line of output is the verdict: playing, muted, volume zero, no output device, no audio server,
# missing voice or silent, then a colon and the remedy.
#
# All of it is in functions, so that root can hand them to a shell of USER's without any file to read.
#
# Reads: USER's audio server, and VOICE. Owns: a scratch folder, while it runs.

fail() {
    printf '%s\n' "$1"
    exit 1
}

within() {
    timeout --kill-after=2 "$@" && return
    (($? != 124 && $? != 137)) || echo 'no answer in time' >&2
    return 1
}

ask() {
    within 5 pactl "$@" 2>"$work/errors"
}

complaint() {
    local last
    last=$(tail -n 1 "$work/errors" | tr -d '[:cntrl:]' | cut -c 1-200)
    printf '%s' "${last:-no reason given}"
}

# The loudest 16-bit sample on stdin.
peak() {
    od -An -v -td2 | awk '{ for (i = 1; i <= NF; i++) { v = $i < 0 ? -$i : $i; if (v > max) max = v } } END { print max + 0 }'
}

become_user() {
    local uid
    uid=$(id -u -- "$user" 2>/dev/null) || fail "no audio server: there is no user $user; name the one whose session plays the sound"
    if [[ $uid == "$EUID" ]]; then
        [[ -O ${XDG_RUNTIME_DIR-} ]] || export XDG_RUNTIME_DIR=/run/user/$uid
        return
    fi
    ((EUID == 0)) || fail "no audio server: only root and $user can reach the session of $user; run this as one of them"
    [[ -z $voice || $voice == /* ]] || voice=$PWD/$voice
    cd / || exit
    # --reset-env leaves a PATH that holds nothing on NixOS.
    exec setpriv --reuid "$uid" --regid "$(id -g -- "$user")" --init-groups --reset-env \
        "$(command -v env)" PATH="$PATH" ${TZ:+"TZ=$TZ"} ${TZDIR:+"TZDIR=$TZDIR"} \
        "$BASH" -c "$(declare -f); main \"\$@\"" audio "$user" "$text" "$voice"
}

# PipeWire's monitor carries the signal even while the sink is muted or a dummy, so a recording alone proves nothing.
find_sink() {
    local tool info mute
    for tool in pactl parec paplay; do
        command -v "$tool" >/dev/null || fail "no audio server: $tool is not on PATH; install pkgs.pulseaudio, which serves PipeWire too"
    done
    # Naming the sockets keeps pactl from starting a server of its own.
    export PULSE_SERVER=${PULSE_SERVER:-unix:$XDG_RUNTIME_DIR/pulse/native unix:/run/pulse/native}
    info=$(ask info) ||
        fail "no audio server: none answers for $user ($(complaint)); set services.pipewire.pulse.enable, and log $user in or set users.users.$user.linger"
    sink=$(sed -n 's/^Default Sink: //p' <<<"$info")
    if [[ -z $sink || $sink == auto_null ]] || ! mute=$(ask get-sink-mute "$sink"); then
        fail "no output device: the audio server of $user has no real sink; plug one in, and add $user to the group audio"
    fi
    [[ $mute != *yes ]] || fail "muted: $sink is muted; as $user, run: pactl set-sink-mute @DEFAULT_SINK@ 0"
    volume=$(ask get-sink-volume "$sink" | grep -o '[0-9]*%' | sort -n | tail -n 1)
    [[ $volume != 0% ]] || fail "volume zero: $sink is at 0%; as $user, run: pactl set-sink-volume @DEFAULT_SINK@ 70%"
}

# Speech goes into a WAV file, whose header carries the voice's own sample rate.
make_sound() {
    local file
    sound=$work/sound format=()
    if [[ -n $voice ]]; then
        for file in "$voice" "$voice.json"; do
            [[ -f $file && -r $file ]] || fail "missing voice: $user cannot read $file; put the .onnx model and its .onnx.json there"
        done
        command -v piper >/dev/null || fail "missing voice: piper is not on PATH; install pkgs.piper-tts"
        if ! within 60 piper -m "$voice" -f "$sound" <<<"$text" >/dev/null 2>"$work/errors" || [[ ! -s $sound ]]; then
            fail "missing voice: piper cannot speak with $voice ($(complaint)); fetch the model again, and see that piper is pkgs.piper-tts"
        fi
        speaker=piper
    elif within 20 espeak-ng -b 1 -w "$sound" --stdin <<<"$text" >/dev/null 2>&1 && [[ -s $sound ]]; then
        speaker=espeak-ng
    else
        awk 'BEGIN { for (i = 0; i < 8000; i++) printf "%c", 128 + int(60 * sin(i * 6.2832 * 440 / 8000)) }' >"$sound"
        speaker='a tone' format=(--raw --format=u8 --rate=8000 --channels=1)
        return
    fi
    # Something else may be playing, and the monitor would pass that off as ours.
    (($(tail -c +257 "$sound" | peak) >= audible)) || fail "silent: $speaker made no sound of the text; give it words to say"
}

play_and_listen() {
    local tries heard=0 seconds=$(($(wc -c <"$sound") / 32000 + 15))
    timeout --kill-after=2 $((seconds + 15)) parec --device="$sink.monitor" --raw --format=s16ne --rate=16000 --channels=1 \
        --latency-msec=30 >"$work/heard" 2>"$work/errors" &
    recorder=$!
    # An idle sink takes up to two seconds to feed its monitor, and what is played before then is lost to it.
    for ((tries = 0; tries < 100; tries++)); do
        [[ -s $work/heard ]] && break
        sleep 0.05
    done
    [[ -s $work/heard ]] || fail "silent: the monitor of $sink gives no samples ($(complaint)); restart the audio server of $user"

    within "$seconds" paplay --device="$sink" --volume=65536 --client-name=honeyctl "${format[@]}" "$sound" 2>"$work/errors" ||
        fail "silent: $sink did not play ($(complaint)); restart the audio server of $user"
    for ((tries = 0; tries < 10; tries++)); do
        heard=$(peak <"$work/heard")
        ((heard >= audible)) && break
        sleep 0.2
    done
    ((heard >= audible)) ||
        fail "silent: $sink put out a peak of $heard of 32768, at volume $volume; raise the volume, and look for a muted stream or monitor in pavucontrol"
    printf 'playing: %s on %s, peak %s of 32768 at volume %s\n' "$speaker" "$sink" "$heard" "$volume"
}

clean_up() {
    [[ -z $recorder ]] || kill "$recorder" 2>/dev/null
    rm -rf "$work"
}

main() {
    set -u
    if (($# < 2 || $# > 3)); then
        echo 'usage: audio.sh USER TEXT [VOICE]' >&2
        exit 2
    fi
    user=$1 text=$2 voice=${3-} recorder=
    # About -50 dB.
    audible=100
    # pactl translates what it prints.
    export LC_ALL=C PYTHONUTF8=1
    become_user

    work=$(mktemp -d) || fail "silent: there is no room for a temporary folder; free some space in ${TMPDIR:-/tmp}"
    trap clean_up EXIT
    text=${text//'{time}'/$(date +%H:%M)}
    text=${text//$'\n'/ }
    find_sink
    make_sound
    play_and_listen
}

main "$@" </dev/null
