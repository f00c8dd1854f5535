"""The two ways of speaking postman: by the specification, and as the Go program does."""

import os
import sys
from email.message import Message
from typing import Any, NoReturn
from urllib.parse import unquote

import pika


def die(why: str) -> NoReturn:
    print(f"fatal: {why}", file=sys.stderr, flush=True)
    os._exit(2)


def properties(headers: dict[str, Any] | None) -> pika.BasicProperties:
    return pika.BasicProperties(
        content_type="application/octet-stream", delivery_mode=2, headers=headers
    )


class Spec:
    """Knows nothing that the specification does not say."""

    request_prefix = "postman.request."
    response_prefix = "postman.response."
    versioned = True

    def endpoint(self, target: str) -> str:
        return target

    def entries(self, headers: Message) -> list[str]:
        return [f"{name}: {value}" for name, value in headers.items()]

    def header(self, entry: str) -> tuple[str, str]:
        name, _, value = entry.partition(":")
        return name, value.strip()


class Go(Spec):
    """Has the Go program's queue names and its faults, the fatal ones included."""

    request_prefix = "postman.req."
    response_prefix = "postman.resp."
    versioned = False

    def endpoint(self, target: str) -> str:
        return unquote(target.partition("?")[0])

    def entries(self, headers: Message) -> list[str]:
        names = {name.title() for name in headers.keys()}
        return [f"{name}: {'; '.join(headers.get_all(name, []))}" for name in names]

    def header(self, entry: str) -> tuple[str, str]:
        parts = entry.split(":")
        if len(parts) < 2:
            die("a header entry has no colon")
        return parts[0], parts[1].strip()
