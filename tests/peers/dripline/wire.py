"""Dripline over pika, with the header tags that pika would hide and dripline-cpp's drop rules.

A message is a dict in the format of tests/vectors/dripline, with its body as bytes.
"""

import json
import re
import struct
import uuid
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

import pika
import pika.spec
from pika.adapters.blocking_connection import BlockingChannel

Message = dict[str, Any]
Table = dict[str, dict[str, Any]]

NUMBERS = {"i": ">I", "I": ">i", "l": ">q", "t": ">?"}
# The properties that dripline uses, with their flags, in wire order.
PROPERTIES = {
    "content_type": 1 << 15,
    "content_encoding": 1 << 14,
    "headers": 1 << 13,
    "correlation_id": 1 << 10,
    "reply_to": 1 << 9,
    "message_id": 1 << 7,
}
UUID = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
REPLY, REQUEST, ALERT = 2, 3, 4
# The headers of each type of message, with the only tags that every dripline-cpp release reads.
COMMON = {"message_type": "i", "specifier": "S", "timestamp": "S", "sender_info": "F"}
HEADERS = {
    REPLY: COMMON | {"return_code": "i", "return_message": "S"},
    REQUEST: COMMON | {"message_operation": "i", "lockout_key": "S"},
    ALERT: COMMON,
}
SENDER = {"exe": "S", "hostname": "S", "username": "S", "service_name": "S", "versions": "F"}


class Properties(pika.spec.BasicProperties):
    """Content properties whose headers keep their tags in both directions."""

    def __init__(self, fields: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.fields = fields or {}

    def encode(self) -> list[bytes]:
        names = [name for name in PROPERTIES if name in self.fields]
        pieces = [struct.pack(">H", sum(PROPERTIES[name] for name in names))]
        for name in names:
            value = self.fields[name]
            pieces.append(pack_table(value) if name == "headers" else sized(">B", value.encode()))
        return pieces

    def decode(self, encoded: bytes, offset: int = 0) -> "Properties":
        cursor = Cursor(encoded[offset:])
        flags = cursor.number(">H")
        if flags & ~sum(PROPERTIES.values()):
            raise ValueError(f"a property that dripline does not use is set: {flags:#06x}")
        for name, flag in PROPERTIES.items():
            if flags & flag:
                value = cursor.table() if name == "headers" else cursor.sized(">B").decode()
                self.fields[name] = value
        return self


class Cursor:
    """Reads AMQP's field encodings."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def take(self, count: int) -> bytes:
        taken, self.data = self.data[:count], self.data[count:]
        return taken

    def number(self, form: str) -> int:
        return int(struct.unpack(form, self.take(struct.calcsize(form)))[0])

    def sized(self, form: str) -> bytes:
        return self.take(self.number(form))

    def table(self) -> Table:
        entries, table = Cursor(self.sized(">I")), {}
        while entries.data:
            name, tag = entries.sized(">B").decode(), entries.take(1).decode()
            table[name] = {"type": tag, "value": entries.value(tag)}
        return table

    def value(self, tag: str) -> Any:
        if tag == "F":
            return self.table()
        return self.sized(">I").decode() if tag == "S" else self.number(NUMBERS[tag])


def sized(form: str, data: bytes) -> bytes:
    return struct.pack(form, len(data)) + data


def pack_table(table: Table) -> bytes:
    packed = b""
    for name, field in table.items():
        tag, value = field["type"], field["value"]
        packed += sized(">B", name.encode()) + tag.encode()
        if tag == "F":
            packed += pack_table(value)
        elif tag == "S":
            packed += sized(">I", value.encode())
        elif tag != "V":
            packed += struct.pack(NUMBERS[tag], value)
    return sized(">I", packed)


def connect(port: int) -> BlockingChannel:
    """Joins the mesh on loopback, declaring the exchanges as dripline-cpp does."""
    pika.spec.props[Properties.INDEX] = Properties
    parameters = pika.ConnectionParameters("127.0.0.1", port, heartbeat=0, socket_timeout=60)
    parameters.stack_timeout = 60
    channel = pika.BlockingConnection(parameters).channel()
    for exchange in ("requests", "alerts"):
        channel.exchange_declare(exchange, "topic")
    return channel


def publish(channel: BlockingChannel, message: Message) -> None:
    properties = Properties(message["properties"] | {"headers": message["headers"]})
    exchange, key = message["exchange"], message["routing_key"]
    channel.basic_publish(exchange, key, message["body"], properties, message["mandatory"])


def consume(channel: BlockingChannel, queue: str, on_message: Callable[[Message], None]) -> None:
    """Passes on each whole message, with the rules that it breaks under "faults"."""
    partial: dict[str, dict[int, Message]] = {}
    finished: set[str] = set()

    def on_chunk(_: BlockingChannel, method: Any, properties: Any, body: bytes) -> None:
        fields = properties.fields
        chunk = {"exchange": method.exchange, "routing_key": method.routing_key, "body": body}
        chunk |= {"headers": fields.pop("headers", {}), "properties": fields}
        place = re.fullmatch(rf"({UUID})/(\d+)/(\d+)", fields.get("message_id", ""))
        if not place or place[1] in finished:
            on_message(chunk | {"faults": ["message_id is not a new uuid/index/count"]})
            return
        fields["message_id"], index, count = place[1], int(place[3]), int(place[4])
        chunks = partial.setdefault(place[1], {})
        chunks[index] = chunk
        if len(chunks) == count:
            del partial[place[1]]
            finished.add(place[1])
            on_message(join([chunks[index] for index in range(count)]))

    channel.basic_consume(queue, on_chunk, auto_ack=True)


def join(chunks: list[Message]) -> Message:
    whole = chunks[0] | {"body": b"".join(chunk["body"] for chunk in chunks)}
    found = list(faults(whole))
    if any(chunk | {"body": whole["body"]} != whole for chunk in chunks):
        found.append("the chunks differ in more than their index")
    return whole | {"faults": found, "sizes": [len(chunk["body"]) for chunk in chunks]}


def faults(message: Message) -> Iterator[str]:
    """The reasons for which dripline-cpp would drop a message, fail on it, or not have sent it."""
    properties, headers = message["properties"], message["headers"]
    if properties.get("content_encoding") != "application/json":
        yield "content_encoding is not application/json"
    if set(properties) != {"content_encoding", "correlation_id", "reply_to", "message_id"}:
        yield f"the properties are {sorted(properties)}"
    kind = headers.get("message_type", {}).get("value")
    if tags(headers) != HEADERS.get(kind):
        yield f"the headers are {tags(headers)}"
        return
    sender = headers["sender_info"]["value"]
    if tags(sender) != SENDER:
        yield f"sender_info is {tags(sender)}"
        return
    for name, component in sender["versions"]["value"].items():
        if component["type"] != "F" or tags(component["value"]).get("version") != "S":
            yield f"the component {name} has no version"
    if not re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z", header(message, "timestamp")):
        yield "the timestamp does not have six decimals in UTC"
    if kind == REQUEST and not re.fullmatch(UUID, header(message, "lockout_key")):
        yield "lockout_key is not grouped 8-4-4-4-12"
    if (kind == REQUEST) != bool(properties.get("reply_to")):
        yield "only a request has a reply address, and it must"
    try:
        payload = json.loads(message["body"], parse_constant=float_is_not_json)
    except ValueError as error:
        yield f"the body is not JSON: {error}"
        return
    if kind == REQUEST and header(message, "message_operation") != 1 and type(payload) is not dict:
        yield "a set or cmd has no object, which stops a Python service"


def float_is_not_json(text: str) -> float:
    raise ValueError(text)


def tags(table: Table) -> dict[str, str]:
    return {name: field["type"] for name, field in table.items()}


def header(message: Message, name: str) -> Any:
    return message["headers"][name]["value"]


def reply(request: Message, service: str, code: int, text: str, payload: Any) -> Iterator[Message]:
    """The chunks of a reply."""

    def tagged(value: Any) -> dict[str, Any]:
        if isinstance(value, dict):
            return {"type": "F", "value": {name: tagged(part) for name, part in value.items()}}
        return {"type": "i" if isinstance(value, int) else "S", "value": value}

    versions = {"dripline": {"version": "3.0.0"}}
    sender = {"exe": "peer", "hostname": "localhost", "username": "peer", "service_name": service}
    headers = {
        "message_type": REPLY,
        "return_code": code,
        "return_message": text,
        "sender_info": sender | {"versions": versions},
        "specifier": "",
        "timestamp": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    }
    body, message_id = json.dumps(payload, ensure_ascii=False).encode(), uuid.uuid4()
    starts = range(0, len(body), 10_000)
    for index, start in enumerate(starts):
        yield {
            "exchange": "requests",
            "routing_key": request["properties"]["reply_to"],
            "mandatory": False,
            "properties": {
                "content_encoding": "application/json",
                "correlation_id": request["properties"]["correlation_id"],
                "reply_to": "",
                "message_id": f"{message_id}/{index}/{len(starts)}",
            },
            "headers": tagged(headers)["value"],
            "body": body[start : start + 10_000],
        }
