"""Reads Avro payloads, each by the schema that it was written with."""

import json
from collections.abc import Callable
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py

from mmdew_worker.decode.batch import BadRecord, Cause
from mmdew_worker.decode.limits import MAX_VALUES

_MOST_READS = 5 * MAX_VALUES


def reader(text: str, references: dict[str, str]) -> Callable[[bytes], Any]:
    named: dict[str, Any] = {}
    for reference in references.values():
        fastavro.parse_schema(json.loads(reference), named)
    schema = fastavro.parse_schema(json.loads(text), named)
    # The compiled reader overflows the stack on a deep enough record; the one in Python raises an error.
    recursive = _is_recursive(schema, named, ())
    library: Any = _read_py if recursive else fastavro

    def read(payload: bytes) -> Any:
        stream = _Metered(payload) if len(payload) > MAX_VALUES else BytesIO(payload)
        value = library.schemaless_reader(stream, schema)
        if stream.tell() != len(payload):
            raise ValueError("bytes are left over")
        return value

    return read


class _Metered(BytesIO):
    """One byte can stand for a whole inner record, so a large payload could fill memory before anything counts it."""

    reads = 0

    def read(self, size: int | None = -1, /) -> bytes:
        self.reads += 1
        if self.reads > _MOST_READS:
            raise BadRecord(Cause.LIMIT, f"The record has more than {MAX_VALUES:,} values.")
        return super().read(size)


def _is_recursive(schema: Any, named: dict[str, Any], within: tuple[str, ...]) -> bool:
    """Raises ValueError for an array whose items take no bytes, since ten bytes could then hold 2^62 of them."""
    if isinstance(schema, str):
        return schema in within or (schema in named and _is_recursive(named[schema], named, within))
    if isinstance(schema, list):
        inner = schema
    elif "fields" in schema:
        inner, within = [field["type"] for field in schema["fields"]], (*within, schema["name"])
    else:
        inner = [schema[part] for part in ("items", "values") if part in schema]
        if "items" in schema and _is_empty(schema["items"], named):
            raise ValueError("it has an array of items that hold nothing")
    return True in [_is_recursive(each, named, within) for each in inner]


def _is_empty(schema: Any, named: dict[str, Any]) -> bool:
    schema = named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
    if isinstance(schema, list):
        return False
    if "fields" in schema:
        return all(_is_empty(field["type"], named) for field in schema["fields"])
    return bool(schema["type"] == "null" or schema.get("size") == 0)
