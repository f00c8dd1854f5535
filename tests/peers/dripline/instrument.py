"""A SCPI instrument that keeps settings, and can be slow.

Usage: instrument.py PORT. It prints "ready", and logs each line that it gets on standard error.

`NAME VALUE` stores a value and `NAME?` reads it. `COUNT?` gives 1, 2, 3 and so on. A line that
begins with `SLOW` is carried out at once, but answered only when the next connection is made.
"""

import itertools
import socketserver
import sys
import threading


class Instrument(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", port), Session)
        self.settings = {"*OPC": "1", "VOLT": "+1.50000E+00"}
        self.counter = itertools.count(1)
        self.connected = threading.Condition()

    def obey(self, command: str) -> str | None:
        if command == "COUNT?":
            return f"{next(self.counter):+.5E}"
        if command.endswith("?"):
            return self.settings.get(command[:-1], "0")
        name, _, value = command.partition(" ")
        self.settings[name] = value
        return None


class Session(socketserver.StreamRequestHandler):
    server: Instrument

    def handle(self) -> None:
        with self.server.connected:
            self.server.connected.notify_all()
        for received in self.rfile:
            line = received.decode().strip()
            print(line, file=sys.stderr)
            replies = [self.server.obey(command) for command in line.split(";")]
            if line.startswith("SLOW"):
                with self.server.connected:
                    self.server.connected.wait()
            self.wfile.write(";".join(filter(None, replies)).encode() + b"\r\n")


def main() -> None:
    with Instrument(int(sys.argv[1])) as instrument:
        print("ready")
        instrument.serve_forever()


if __name__ == "__main__":
    main()
