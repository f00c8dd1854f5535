"""An ensq-rpc endpoint or caller on pynsq.

peer.py serve HOST:PORT TOPIC
    Answers JSON and MessagePack with {"got": value}, and binary with its bytes reversed.
    Asks for any other encoding again as JSON.
peer.py call HOST:PORT REPLY_TOPIC
    Reads {"topic", "encoding", "body"} a line at a time and prints each response as
    {"encoding", "body"}. A body is a value in JSON and MessagePack, and else hexadecimal.

Both print "ready" first, and end when their standard input does.
"""

import asyncio
import json
import struct
import sys
import uuid
from typing import Any

import msgpack
import nsq

BINARY, JSON, MSGPACK, REENCODE = 0, 1, 3, 255
HEAD = struct.Struct(">B16sB")
ADDRESS = struct.Struct(">BBI")


def dump(encoding: int, body: Any) -> bytes:
    if encoding == JSON:
        return json.dumps(body).encode()
    return bytes(msgpack.packb(body)) if encoding == MSGPACK else bytes.fromhex(body)


def load(encoding: int, body: bytes) -> Any:
    if encoding == JSON:
        return json.loads(body)
    return msgpack.unpackb(body) if encoding == MSGPACK else body.hex()


class Peer:
    def __init__(self, nsqd: str, topic: str) -> None:
        self.nsqd = nsqd
        self.topic = topic
        self.writer = nsq.Writer([nsqd])
        self.responses: asyncio.Queue[bytes] = asyncio.Queue()

    def read(self, handler: Any) -> None:
        nsq.Reader(self.topic, "rpc", message_handler=handler, nsqd_tcp_addresses=[self.nsqd])

    def on_request(self, message: Any) -> bool:
        version, request_id, encoding = HEAD.unpack_from(message.body)
        host_length, topic_length, port = ADDRESS.unpack_from(message.body, HEAD.size)
        rest = message.body[HEAD.size + ADDRESS.size :]
        host, rest = rest[:host_length].decode(), rest[host_length:]
        topic, body = rest[:topic_length].decode(), rest[topic_length:]
        if (version, f"{host}:{port}") != (0, self.nsqd):
            raise ValueError(f"version {version}, reply address {host}:{port}")
        if encoding == BINARY:
            body = body[::-1]
        elif encoding in (JSON, MSGPACK):
            body = dump(encoding, {"got": load(encoding, body)})
        else:
            encoding, body = REENCODE, b""
        self.writer.pub(topic, HEAD.pack(0, request_id, encoding) + body)
        return True

    def on_response(self, message: Any) -> bool:
        self.responses.put_nowait(message.body)
        return True

    async def call(self, topic: str, encoding: int, body: Any) -> dict[str, Any]:
        host, port = self.nsqd.split(":")
        request_id = uuid.uuid4().bytes
        head = HEAD.pack(0, request_id, encoding)
        address = ADDRESS.pack(len(host), len(self.topic), int(port)) + (host + self.topic).encode()
        self.writer.pub(topic, head + address + dump(encoding, body))
        response = await self.responses.get()
        version, response_id, encoding = HEAD.unpack_from(response)
        if (version, response_id) != (0, request_id):
            raise ValueError(f"not the response to this request: {response.hex()}")
        return {"encoding": encoding, "body": load(encoding, response[HEAD.size :])}


async def main(role: str, nsqd: str, topic: str) -> None:
    peer = Peer(nsqd, topic)
    while not peer.writer.conns:
        await asyncio.sleep(0.01)
    peer.read(peer.on_request if role == "serve" else peer.on_response)
    print("ready")
    while line := await asyncio.to_thread(sys.stdin.readline):
        print(json.dumps(await peer.call(**json.loads(line))))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
