"""One replica of a Kaa service, on nats-py and fastavro.

Usage: peer.py URL INSTANCE REPLICA

Unasked, it answers ClientData and commands sent to it or to its instance, and drops expired ones.
It reports all that it receives. Each line of standard input is a command, answered by one line:

  {"do": "send", "subject": S, "reply": S?, "record": NAME, "fields": {...}}
  {"do": "listen", "pattern": S, "record": NAME, "group": S?}
  {"do": "next"}     the oldest message not yet reported

In JSON, bytes are {"hex": ...}, and a union's arm is chosen by {"arm": NAME, "value": ...}.
"""

import asyncio
import json
import sys
import time
from typing import Any

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg

from kaa.schemas import Record, decode, encode

TYPES = {"command-request": "CommandInvocationRequest"}


def now() -> int:
    return time.time_ns() // 1_000_000


def head(correlation_id: str) -> Record:
    return {"correlationId": correlation_id, "timestamp": now(), "timeout": 0}


def status(code: int, reason: str | None = None) -> Record:
    return {"statusCode": code, "reasonPhrase": reason}


def from_json(value: Record) -> Any:
    if "hex" in value:
        return bytes.fromhex(value["hex"])
    return (value["arm"], value["value"]) if "arm" in value else value


class Peer:
    def __init__(self, client: Client, instance: str, replica: str) -> None:
        self.client = client
        self.instance = instance
        self.replica = replica
        self.seen: asyncio.Queue[Record] = asyncio.Queue()

    async def start(self) -> None:
        await self.listen(f"kaa.v1.service.{self.instance}.>", None, self.instance)
        await self.listen(f"kaa.v1.replica.{self.replica}.>", None, "")

    async def listen(self, pattern: str, record: str | None, group: str) -> None:
        async def receive(message: Msg) -> None:
            token = message.subject.rsplit(".", 1)[1]
            await self.receive(message, record or TYPES.get(token, token))

        await self.client.subscribe(pattern, queue=group, cb=receive)
        await self.round_trip()

    async def round_trip(self) -> None:
        """`flush` can overtake commands that are still buffered, so wait for a message instead."""
        inbox = await self.client.subscribe(self.client.new_inbox(), max_msgs=1)
        await self.client.publish(inbox.subject)
        await inbox.next_msg(timeout=60)

    async def receive(self, message: Msg, name: str) -> None:
        report: Record = {"subject": message.subject, "reply": message.reply or None}
        try:
            fields = decode(name, message.data)
        except Exception as error:
            self.seen.put_nowait(report | {"error": repr(error)})
            return
        expired = fields["timeout"] > 0 and now() > fields["timestamp"] + fields["timeout"]
        if message.reply and not expired:
            await self.answer(name, fields, message.reply)
        self.seen.put_nowait(report | {"fields": fields, "expired": expired})

    async def answer(self, name: str, fields: Record, reply: str) -> None:
        if name == "ClientData":
            await self.answer_device(fields, reply)
        elif name == "CommandInvocationRequest":
            # Nothing obliges a responder to echo the correlation id.
            result = fields | head("unrelated") | status(200) | {"appVersionName": "v1"}
            await self.client.publish(reply, encode("CommandInvocationResult", result))
        elif name == "TimeSeriesEvent":
            processed = head(fields["correlationId"]) | status(200, self.replica)
            await self.client.publish(reply, encode("TimeSeriesProcessed", processed))

    async def answer_device(self, request: Record, reply: str) -> None:
        path = request["resourcePath"]
        if path == "/silent":
            return
        answer = request | head(request["correlationId"])
        if path == "/substitute":
            other = reply.rsplit(".", 1)[0] + ".ClientData"
            await self.client.publish(other, encode("ClientData", answer))
            return
        answer |= status(404, "no such resource") if path == "/missing" else status(200)
        answer["extensionInstanceName"] = self.replica
        pin = f"kaa.v1.replica.{self.replica}.esp.ClientData" if path == "/pin" else ""
        await self.client.publish(reply, encode("ExtensionData", answer), reply=pin)

    async def obey(self, command: Record) -> Record:
        match command["do"]:
            case "send":
                payload = encode(command["record"], head("from-python") | command["fields"])
                await self.client.publish(command["subject"], payload, command.get("reply") or "")
                await self.round_trip()
            case "listen":
                await self.listen(command["pattern"], command["record"], command.get("group") or "")
            case "next":
                return await self.seen.get()
            case other:
                raise ValueError(f"unknown command {other}")
        return {}


async def main(url: str, instance: str, replica: str) -> None:
    client = await nats.connect(url, connect_timeout=60, allow_reconnect=False)
    peer = Peer(client, instance, replica)
    await peer.start()
    print("ready")
    while line := await asyncio.to_thread(sys.stdin.readline):
        answer = await peer.obey(json.loads(line, object_hook=from_json))
        print(json.dumps(answer, default=lambda data: {"hex": data.hex()}))
    await client.drain()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
