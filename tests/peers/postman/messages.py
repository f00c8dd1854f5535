"""The protocol's two messages, built at run time so that no generated code is needed."""

from typing import Any

from google.protobuf import descriptor_pb2, message_factory

Field = descriptor_pb2.FieldDescriptorProto

FIELDS = {
    "Request": ["id", "method", "endpoint", "headers", "response_queue", "body", "service"],
    "Response": ["request_id", "status_code", "headers", "body"],
}


def _build() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="peer.proto", syntax="proto3")
    for name, fields in FIELDS.items():
        message = file.message_type.add(name=name)
        for number, field in enumerate(fields, start=1):
            # The body is declared as a string too, but Python's strings must be UTF-8.
            kind = {"status_code": Field.TYPE_INT32, "body": Field.TYPE_BYTES}
            message.field.add(
                name=field,
                number=number,
                type=kind.get(field, Field.TYPE_STRING),
                label=Field.LABEL_REPEATED if field == "headers" else Field.LABEL_OPTIONAL,
            )
    return dict(message_factory.GetMessages([file]))


_classes = _build()
Request = _classes["Request"]
Response = _classes["Response"]
