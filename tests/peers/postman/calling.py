"""Turns local HTTP requests into messages, and waits for their responses.

Two request headers make a caller that follows the specification misbehave: `Peer-Version` sets
the message's version, and `Peer-Garble` replaces its payload with bytes that do not decode.
"""

import json
import queue
import uuid
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from typing import Any

import pika
from pika.adapters.blocking_connection import BlockingChannel
from pika.exceptions import ChannelClosedByBroker

from postman.dialects import Spec, die, properties
from postman.messages import Request, Response

TIMEOUT_SECONDS = 15


def failure(status: int, code: str) -> Any:
    return Response(status_code=status, body=json.dumps({"code": code}).encode())


@dataclass
class Caller:
    dialect: Spec
    broker: pika.URLParameters
    name: str
    response_queue: str
    waiting: dict[str, queue.Queue[Any]] = field(default_factory=dict)
    timed_out: set[str] = field(default_factory=set)

    def consume(self, channel: BlockingChannel) -> None:
        channel.queue_declare(self.response_queue, durable=True, auto_delete=True)
        channel.basic_consume(self.response_queue, self.deliver, auto_ack=True, exclusive=True)

    def deliver(self, _: object, __: object, props: pika.BasicProperties, body: bytes) -> None:
        error = (props.headers or {}).get("error")
        if self.dialect.versioned and error:
            if body:
                die("an error reply has a payload")
            request_id, response = props.correlation_id or "", failure(502, str(error))
        else:
            response = Response.FromString(body)
            request_id = response.request_id
        if request_id in self.timed_out and not self.dialect.versioned:
            die("a response came after the timeout")
        if waiter := self.waiting.pop(request_id, None):
            if not 100 <= response.status_code <= 999:
                die(f"a response has the status {response.status_code}")
            waiter.put(response)

    def call(self, http: BaseHTTPRequestHandler) -> Any:
        service, _, rest = http.path[1:].partition("/")
        one_way = http.headers.get("Discard-Response", "").lower() == "yes"
        request = Request(
            id=str(uuid.uuid4()),
            method=http.command,
            endpoint=self.dialect.endpoint("/" + rest),
            headers=self.dialect.entries(http.headers),
            response_queue="" if one_way else self.response_queue,
            body=http.rfile.read(int(http.headers.get("Content-Length", 0))),
            service=self.name,
        )
        version = int(http.headers.get("Peer-Version", 1))
        props = properties({"version": version} if self.dialect.versioned else None)
        payload = request.SerializeToString()
        if "Peer-Garble" in http.headers:
            payload, props.reply_to, props.correlation_id = b"\xff", self.response_queue, request.id
        waiter = self.waiting[request.id] = queue.Queue()
        if not self.publish(self.dialect.request_prefix + service, payload, props):
            return failure(400, "queue_not_found")
        try:
            return Response(status_code=201) if one_way else waiter.get(timeout=TIMEOUT_SECONDS)
        except queue.Empty:
            self.timed_out.add(request.id)
            return failure(500, "timeout")

    def publish(self, target: str, payload: bytes, props: pika.BasicProperties) -> bool:
        with pika.BlockingConnection(self.broker) as connection:
            channel = connection.channel()
            try:
                channel.queue_declare(target, passive=True)
            except ChannelClosedByBroker:
                return False
            channel.basic_publish("", target, payload, props)
            return True

    def answer(self, http: BaseHTTPRequestHandler) -> None:
        response = self.call(http)
        headers = [self.dialect.header(entry) for entry in response.headers]
        if not any(name.lower() == "content-length" for name, _ in headers):
            headers.append(("Content-Length", str(len(response.body))))
        http.send_response_only(response.status_code)
        for name, value in [*headers, ("Postman-Id", response.request_id)]:
            http.send_header(name, value)
        http.end_headers()
        http.wfile.write(response.body)
