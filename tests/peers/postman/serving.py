"""Takes requests from the service's queue, one at a time, and replays them on the backend."""

import http.client
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import pika
from google.protobuf.message import DecodeError
from pika.adapters.blocking_connection import BlockingChannel

from postman.dialects import Spec, die, properties
from postman.messages import Request, Response


@dataclass
class Service:
    dialect: Spec
    channel: BlockingChannel
    queue: str
    backend: str

    def consume(self) -> None:
        self.channel.queue_declare(self.queue, durable=True, auto_delete=True)
        self.channel.basic_consume(self.queue, self.deliver)

    def deliver(self, _: object, method: Any, props: pika.BasicProperties, body: bytes) -> None:
        self.serve(dict(props.headers or {}), body)
        self.channel.basic_ack(method.delivery_tag)

    def serve(self, headers: dict[str, Any], body: bytes) -> None:
        if self.dialect.versioned and headers.get("version") != 1:
            die(f"a request has the version {headers.get('version')!r}")
        try:
            request = Request.FromString(body)
            response = self.forward(request)
        except DecodeError:
            return
        except ConnectionRefusedError:
            if self.dialect.versioned:
                self.hand_back(request.response_queue, headers, body)
            return
        version = {"version": 1} if self.dialect.versioned else None
        self.publish(request.response_queue, response.SerializeToString(), version)

    def hand_back(self, response_queue: str, headers: dict[str, Any], body: bytes) -> None:
        count = headers.get("unhealthy_count", 0)
        if count >= 3:
            self.publish(response_queue, b"", {"version": 1, "error": "no_available_instances"})
        else:
            self.publish(self.queue, body, {"version": 1, "unhealthy_count": count + 1})

    def publish(self, queue: str, body: bytes, headers: dict[str, Any] | None) -> None:
        if queue:
            self.channel.basic_publish("", queue, body, properties(headers))

    def forward(self, request: Any) -> Any:
        backend = http.client.HTTPConnection(self.backend)
        backend.putrequest(request.method or "GET", quote(request.endpoint, safe="/%?&="))
        for name, value in map(self.dialect.header, request.headers):
            if name.lower() not in ("host", "content-length"):
                backend.putheader(name, value)
        backend.putheader("Content-Length", str(len(request.body)))
        backend.endheaders(request.body)
        answer = backend.getresponse()
        return Response(
            request_id=request.id,
            status_code=answer.status,
            headers=self.dialect.entries(answer.headers),
            body=answer.read(),
        )
