"""Carries lab/console into a virtual machine. Usage: console.py serve | console.py ADDRESS COMMAND...

Each way goes a series of frames: a kind, a length, and that many bytes."""

import os
import select
import signal
import socket
import struct
import sys

PORT = 7700
INPUT, OUTPUT, ERRORS, COMMAND, ALIVE, STATUS = range(6)
HEAD = struct.Struct("!BI")
SILENCE_SECONDS = 30


def send(link, kind, data=b""):
    link.sendall(HEAD.pack(kind, len(data)) + data)


def take(link, size):
    data = b""
    while len(data) < size:
        if not (more := link.recv(size - len(data))):
            raise ConnectionError("the connection ended")
        data += more
    return data


def receive(link):
    kind, size = HEAD.unpack(take(link, HEAD.size))
    return kind, take(link, size)


def start(command):
    """Starts the command on the system's network, and returns its process and our ends of its three streams."""
    (its_input, feed), (output, its_output), (errors, its_errors) = os.pipe(), os.pipe(), os.pipe()
    ends = its_input, its_output, its_errors
    child = os.posix_spawn(
        "/usr/bin/nsenter", [b"nsenter", b"--net=/proc/1/ns/net", *command], os.environ, setsid=True, setsigdef=[signal.SIGPIPE],
        file_actions=[(os.POSIX_SPAWN_DUP2, end, number) for number, end in enumerate(ends)])
    for end in ends:
        os.close(end)
    os.set_blocking(feed, False)
    return child, feed, {output: OUTPUT, errors: ERRORS}


def attend(link):
    child, feed, streams = start(receive(link)[1].split(b"\0"))
    ended, pending = os.pidfd_open(child), b""
    while True:
        readable, writable, _ = select.select([ended, *streams, *[link] * (not pending)], [feed] * bool(pending), [], 2)
        if speaking := [stream for stream in streams if stream in readable]:
            for stream in speaking:
                if data := os.read(stream, 65536):
                    send(link, streams[stream], data)
                else:
                    del streams[stream]
        # A daemon that the command left behind may hold its streams open.
        elif ended in readable:
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            send(link, STATUS, bytes([status if status >= 0 else 128 - status]))
            # To close with input unread would reset the connection, and lose the status.
            while receive(link):
                pass
        elif writable:
            try:
                pending = pending[os.write(feed, pending):]
            except BrokenPipeError:
                pending = b""
        elif link in readable:
            if not (pending := receive(link)[1]):
                os.close(feed)
        else:
            send(link, ALIVE)


def serve():
    listener = socket.create_server(("10.0.2.15", PORT))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    print("lab: the console is open", flush=True)
    while True:
        link = listener.accept()[0]
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            try:
                attend(link)
            except ConnectionError:
                sys.exit()
        link.close()


def call(address, command):
    link = socket.create_connection((address, PORT), SILENCE_SECONDS)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    send(link, COMMAND, b"\0".join(map(os.fsencode, command)))
    if (feeder := os.fork()) == 0:
        try:
            while data := os.read(0, 65536):
                send(link, INPUT, data)
            send(link, INPUT)
        finally:
            os._exit(0)
    try:
        while (frame := receive(link))[0] != STATUS:
            if frame[0] != ALIVE:
                stream = (sys.stdout if frame[0] == OUTPUT else sys.stderr).buffer
                stream.write(frame[1])
                stream.flush()
        return frame[1][0]
    finally:
        os.kill(feeder, signal.SIGKILL)


if sys.argv[1] == "serve":
    serve()
else:
    try:
        sys.exit(call(sys.argv[1], sys.argv[2:]))
    except OSError as error:
        print(f"lab: the console does not answer: {error}", file=sys.stderr)
        sys.exit(255)
