"""As much of a D-Bus client as it takes to call systemd and logind and to hear of finished jobs."""

import os
import socket
import struct

NUMBERS = {"y": "B", "b": "I", "i": "i", "u": "I", "x": "q", "t": "Q"}
CALL, ERROR, SIGNAL = 1, 3, 4
PATH, INTERFACE, MEMBER, REPLY_TO, DESTINATION, SIGNATURE = 1, 2, 3, 5, 6, 8
DAEMON = ("org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus")


class BusError(Exception):
    """A call was refused, or the bus is gone."""


def pad(data, size):
    return data + bytes(-len(data) % size)


def append(data, kind, text):
    raw = text.encode()
    return (data + bytes([len(raw)]) if kind == "g" else pad(data, 4) + struct.pack("<I", len(raw))) + raw + b"\0"


def split_types(signature):
    """The whole types in a signature: `sa(su)` holds `s` and `a(su)`."""
    types, start, depth = [], 0, 0
    for end, letter in enumerate(signature, 1):
        depth += (letter in "({") - (letter in ")}")
        if depth == 0 and letter != "a":
            types.append(signature[start:end])
            start = end
    return types


class Reader:
    def __init__(self, data):
        self.data, self.at = data, 0

    def align(self, size):
        self.at += -self.at % size

    def take(self, size):
        self.at += size
        return self.data[self.at - size : self.at]

    def all(self, signature):
        return [self.one(kind) for kind in split_types(signature)]

    def one(self, kind):
        if kind in NUMBERS:
            size = struct.calcsize(NUMBERS[kind])
            self.align(size)
            return struct.unpack("<" + NUMBERS[kind], self.take(size))[0]
        if kind in "sog":
            return self.take(self.one("y" if kind == "g" else "u") + 1)[:-1].decode()
        if kind == "v":
            return self.one(self.one("g"))
        if kind[0] != "a":
            self.align(8)
            return self.all(kind[1:-1])
        size, items = self.one("u"), []
        self.align(8 if kind[1] in "({xt" else 1)
        end = self.at + size
        while self.at < end:
            items.append(self.one(kind[1:]))
        return items


class Bus:
    def __init__(self, path):
        self.serial = 0
        self.signals = []
        self.socket = socket.socket(socket.AF_UNIX)
        self.stream = self.socket.makefile("rb")
        try:
            self.socket.connect(path)
            self.socket.sendall(b"\0AUTH EXTERNAL %s\r\n" % str(os.geteuid()).encode().hex().encode())
            self.stream.readline()
            self.socket.sendall(b"BEGIN\r\n")
        except OSError as error:
            raise BusError(f"Failed to connect to socket {path}: {error.strerror}")
        self.call(DAEMON, "Hello")

    def listen(self, member):
        self.call(DAEMON, "AddMatch", f"type='signal',member='{member}'")

    def call(self, target, member, *strings):
        """Calls a method of a (service, path, interface), and returns the list of its results."""
        body = fields = b""
        for text in strings:
            body = append(body, "s", text)
        for code, kind, text in [
            (DESTINATION, "s", target[0]),
            (PATH, "o", target[1]),
            (INTERFACE, "s", target[2]),
            (MEMBER, "s", member),
            (SIGNATURE, "g", "s" * len(strings)),
        ]:
            fields = append(append(pad(fields, 8) + bytes([code]), "g", kind), kind, text)
        self.serial += 1
        head = struct.pack("<cBBBIII", b"l", CALL, 0, 1, len(body), self.serial, len(fields))
        try:
            self.socket.sendall(head + pad(fields, 8) + body)
        except OSError:
            raise BusError("Connection is closed")
        while True:
            kind, header, values = self.receive()
            if header.get(REPLY_TO) == self.serial:
                if kind == ERROR:
                    raise BusError(*values[:1])
                return values

    def get(self, target, name):
        return self.call((*target[:2], "org.freedesktop.DBus.Properties"), "Get", target[2], name)[0]

    def receive(self):
        """Waits for one message. A signal is also kept in `signals`."""
        head = self.read(16)
        body_size, _, fields_size = struct.unpack("<III", head[4:])
        header = dict(Reader(head + self.read(fields_size + -fields_size % 8)).all("yyyyuua(yv)")[-1])
        values = Reader(self.read(body_size)).all(header.get(SIGNATURE, ""))
        if head[1] == SIGNAL:
            self.signals.append((header[MEMBER], values))
        return head[1], header, values

    def read(self, size):
        try:
            data = self.stream.read(size)
        except OSError:
            data = b""
        if len(data) < size:
            raise BusError("Failed to read/write data, disconnected from D-Bus?")
        return data
