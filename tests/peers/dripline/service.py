"""A service that drops whatever dripline-cpp would.

Usage: service.py PORT NAME. It prints "ready" and serves until it is ended.

A get reads a value, at first 1.5, and a set changes it. The command `echo` returns its payload,
and `fail` answers with the return code in its argument `code`.
"""

import json
import sys
from typing import Any

from dripline import wire

SET, GET = 0, 1


class Service:
    def __init__(self, port: int, name: str) -> None:
        self.name = name
        self.value: Any = 1.5
        self.channel = wire.connect(port)
        self.channel.queue_declare(name, exclusive=True, auto_delete=True)
        for key in (name, "broadcast"):
            self.channel.queue_bind(name, "requests", f"{key}.#")
        wire.consume(self.channel, name, self.on_request)

    def on_request(self, request: wire.Message) -> None:
        if request["faults"]:
            print("dropped:", request["faults"], file=sys.stderr)
            return
        for chunk in wire.reply(request, self.name, *self.answer(request)):
            wire.publish(self.channel, chunk)

    def answer(self, request: wire.Message) -> tuple[int, str, Any]:
        operation = wire.header(request, "message_operation")
        specifier, payload = wire.header(request, "specifier"), json.loads(request["body"])
        if operation == GET:
            return 0, "", {"value_raw": self.value}
        if operation == SET:
            self.value = payload["values"][0]
            return 0, "", None
        if specifier == "ping":
            return 0, "Hello", None
        if specifier == "echo":
            return 0, "", payload
        if specifier == "fail":
            return payload["code"], "failed as asked", payload
        return 306, f"no command {specifier}", None


def main() -> None:
    service = Service(int(sys.argv[1]), sys.argv[2])
    print("ready")
    service.channel.start_consuming()


if __name__ == "__main__":
    main()
