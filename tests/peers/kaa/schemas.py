"""The Avro schemas that the peer speaks, stated apart from the Rust declarations."""

import io
from typing import Any, cast

from fastavro import parse_schema, schemaless_reader, schemaless_writer

Record = dict[str, Any]


def record(name: str, **fields: object) -> Record:
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": field, "type": kind} for field, kind in fields.items()],
    }


HEAD = {"correlationId": "string", "timestamp": "long", "timeout": "long"}
STATUS = {"statusCode": "int", "reasonPhrase": ["null", "string"]}
ENDPOINT = {"appVersionName": "string", "endpointId": "string"}
COMMAND = {"commandType": "string", "commandId": "int"}
VALUES = {
    "type": "map",
    "values": ["boolean", "int", "long", "float", "double", "string", "bytes", "null"],
}
CLIENT_DATA = {
    "appVersionName": "string",
    "endpointId": ["string", "null"],
    "resourcePath": "string",
    "requestId": ["int", "null"],
    "payload": "bytes",
}


def series(name: str, **point: object) -> Record:
    points = {"type": "array", "items": record("DataPoint", **point)}
    return record(name, **HEAD, **ENDPOINT, timeSeriesName="string", dataPoints=points)


SCHEMAS = {
    schema["name"]: parse_schema(schema)
    for schema in [
        record("ClientData", **HEAD, **CLIENT_DATA, configName=["null", "string"]),
        record("OlderClientData", **HEAD, **CLIENT_DATA),
        record(
            "ExtensionData",
            **HEAD,
            appVersionName=["string", "null"],
            extensionInstanceName=["string", "null"],
            endpointId=["string", "null"],
            resourcePath="string",
            requestId=["int", "null"],
            payload=["bytes", "null"],
            **STATUS,
        ),
        record(
            "CommandInvocationRequest",
            **HEAD,
            endpointId="string",
            **COMMAND,
            payload=["null", "bytes"],
        ),
        record(
            "CommandInvocationResult",
            **HEAD,
            **ENDPOINT,
            **COMMAND,
            **STATUS,
            payload=["null", "bytes"],
        ),
        series("TimeSeriesEvent", ingestionTimestamp="long", timestamp="long", values=VALUES),
        series("OlderTimeSeriesEvent", timestamp="long", values=VALUES),
        record("TimeSeriesProcessed", **HEAD, **STATUS),
        record("RegisteredEvent", **HEAD, **ENDPOINT, originatorReplicaId="string"),
    ]
}


def encode(name: str, fields: Record) -> bytes:
    out = io.BytesIO()
    schemaless_writer(out, SCHEMAS[name], fields)
    return out.getvalue()


def decode(name: str, payload: bytes) -> Record:
    """Refuses bytes after the record, as the strictest of Kaa's libraries does."""
    source = io.BytesIO(payload)
    fields = cast(Record, schemaless_reader(source, SCHEMAS[name]))
    if source.read():
        raise ValueError(f"bytes follow the {name}")
    return fields
