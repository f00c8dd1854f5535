"""A postman sidecar for tests: `sidecar.py spec|go -config FILE`."""

import sys
import threading
import tomllib
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pika

from postman.calling import Caller
from postman.dialects import Go, Spec
from postman.serving import Service


def main() -> None:
    dialect = {"spec": Spec(), "go": Go()}[sys.argv[1]]
    with open(sys.argv[3], "rb") as file:
        config = tomllib.load(file)
    name = config["service"]["name"]
    broker = pika.URLParameters(config["broker"]["uri"])
    broker.heartbeat = 0

    requests, responses = (pika.BlockingConnection(broker).channel() for _ in range(2))
    backend = config["http"]["fwd_host"].removeprefix("http://")
    Service(dialect, requests, dialect.request_prefix + name, backend).consume()
    caller = Caller(dialect, broker, name, f"{dialect.response_prefix}{uuid.uuid4()}")
    caller.consume(responses)
    for channel in (requests, responses):
        threading.Thread(target=channel.start_consuming, daemon=True).start()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            caller.answer(self)

        do_HEAD = do_POST = do_PUT = do_GET

    ThreadingHTTPServer(("127.0.0.1", config["http"]["listen_port"]), Handler).serve_forever()


if __name__ == "__main__":
    main()
