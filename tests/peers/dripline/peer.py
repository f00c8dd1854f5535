"""A member that publishes recorded messages byte for byte, and judges those that it receives.

Usage: peer.py PORT. It prints "ready", then answers each line of JSON with one:

    {"bind": [EXCHANGE, KEY]}   routes those messages to it
    {"publish": [VECTOR, ...]}  -> {"returned": whether the broker found no queue}
    {"receive": true}           -> the next whole message, with its "faults"
    {"delete": EXCHANGE}
    {"exists": EXCHANGE}        -> {"exists": ...}
"""

import json
import sys
from collections import deque
from typing import Any

from pika.exceptions import ChannelClosedByBroker, UnroutableError

from dripline import wire


class Peer:
    def __init__(self, port: int) -> None:
        self.channel = wire.connect(port)
        self.channel.confirm_delivery()
        declared = self.channel.queue_declare("", exclusive=True, auto_delete=True)
        self.queue = str(declared.method.queue)
        self.received: deque[wire.Message] = deque()
        wire.consume(self.channel, self.queue, self.received.append)

    def obey(self, order: dict[str, Any]) -> dict[str, Any]:
        match order:
            case {"bind": [exchange, key]}:
                self.channel.queue_bind(self.queue, exchange, key)
            case {"publish": vectors}:
                return {"returned": not all([self.publish(vector) for vector in vectors])}
            case {"receive": _}:
                return self.receive()
            case {"delete": exchange}:
                self.channel.exchange_delete(exchange)
            case {"exists": exchange}:
                return {"exists": self.exists(exchange)}
            case _:
                raise ValueError(f"unknown order {order}")
        return {}

    def publish(self, vector: dict[str, Any]) -> bool:
        text = vector["body"]
        body = bytes.fromhex(vector["body_hex"]) if text is None else text.encode()
        try:
            wire.publish(self.channel, vector | {"body": body})
        except UnroutableError:
            return False
        return True

    def receive(self) -> dict[str, Any]:
        while not self.received:
            self.channel.connection.process_data_events(1)
        message = self.received.popleft()
        return message | {"body": message["body"].decode(errors="replace")}

    def exists(self, exchange: str) -> bool:
        try:
            with self.channel.connection.channel() as channel:
                channel.exchange_declare(exchange, passive=True)
        except ChannelClosedByBroker:
            return False
        return True


def main() -> None:
    peer = Peer(int(sys.argv[1]))
    print("ready")
    for line in sys.stdin:
        print(json.dumps(peer.obey(json.loads(line))))
    peer.channel.connection.close()


if __name__ == "__main__":
    main()
