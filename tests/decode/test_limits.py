"""Run as a script, this file tries the worst records that it knows under caps on memory and CPU time."""

import resource
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest

from mmdew_worker.decode import Layout
from mmdew_worker.decode.limits import MAX_DEPTH, MAX_FEATURES, MAX_KEY_BYTES, MAX_RECORD_BYTES, MAX_ROWS, MAX_VALUES
from tests.support.records import as_json, decode


def nested(depth):
    return {"a": 1, "deep": nested(depth - 1)} if depth > 1 else {"a": 1}


def padded(size):
    return as_json({"a": 1}).ljust(size)


@pytest.mark.parametrize("encode", [as_json, msgpack.packb])
@pytest.mark.parametrize(
    ("make", "limit", "settings"),
    [
        (nested, MAX_DEPTH, {"features": "a"}),
        (lambda n: [0.5] * n, MAX_FEATURES, {}),
        (lambda n: {f"f{i}": 1 for i in range(n)}, MAX_FEATURES, {}),
        (lambda n: [[1]] * n, MAX_ROWS, {}),
        (lambda n: {"a": 1, "more": [0] * (n - 2)}, MAX_VALUES, {"features": "a"}),
        (lambda n: {"a": 1, "id": "k" * n}, MAX_KEY_BYTES, {"key": "id"}),
    ],
    ids=["depth", "array", "object", "rows", "values", "key"],
)
def test_a_record_may_reach_a_limit_but_not_pass_it(encode, make, limit, settings):
    assert decode([encode(make(limit))], **settings)[2] == []
    assert [letter.cause for letter in decode([encode(make(limit + 1))], **settings)[2]] == ["limit"]


@pytest.mark.parametrize(
    ("layout", "record"),
    [
        (Layout(("a",)), nested(MAX_DEPTH + 1)),
        (Layout(("a",)), {"a": 1, "more": [0] * (MAX_VALUES - 1)}),
        (Layout(("value",), (), 1), [[1]] * (MAX_ROWS + 1)),
    ],
    ids=["depth", "values", "rows"],
)
def test_the_limits_hold_once_the_layout_is_known_too(layout, record):
    assert [letter.cause for letter in decode([record, msgpack.packb(record)], layout=layout)[2]] == ["limit"] * 2


def test_the_limits_on_size_and_on_record_keys_are_exact():
    records = [padded(MAX_RECORD_BYTES), padded(MAX_RECORD_BYTES + 1), padded(9), padded(9)]
    _, _, letters = decode(records, [b"k", b"k", bytes(MAX_KEY_BYTES), bytes(MAX_KEY_BYTES + 1)])
    assert [(letter.offset, letter.cause) for letter in letters] == [(1, "limit"), (3, "limit")]


def hostile_records():
    size = MAX_RECORD_BYTES - 100
    yield from (b"[" * size, b'{"a":' * (size // 5), b"\x91" * size, b"\x81\xa1a" * (size // 3))
    yield b"[" * (size // 2) + b"NaN" + b"]" * (size // 2)
    yield from (b"\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff", b"\xdb\xff\xff\xff\xffab", b"\xc6\xff\xff\xff\xff")
    yield (b"\xdd" + (size // 2).to_bytes(4)) * 900 + bytes(size // 2)
    yield b"\xdd" + size.to_bytes(4) + b"\x80" * size
    yield b"[" + b"[]," * (size // 3) + b"[]]"
    yield b"[" + b"1," * (size // 2) + b"1]"
    yield b'{"a":' + b"9" * size + b"}"
    yield b'{"' + b"n" * (size // 2) + b'":[' + b"1," * 90_000 + b"1]}"
    yield as_json({f"{i:0250}": "x" for i in range(15_000)})
    yield bytes(16 * MAX_RECORD_BYTES)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_hostile_records_are_dead_letters_within_caps_on_memory_and_time():
    command = [sys.executable, "-m", "tests.decode.test_limits"]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "refused\n" * 2 * len(list(hostile_records()))), result.stderr


if __name__ == "__main__":
    usual = [({"a": 1}, None), ([1, 2], Layout(("0", "1"), (), 2))]
    for record, _ in usual:
        decode([record])
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    seconds = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 60
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    for hostile in hostile_records():
        for record, layout in usual:
            _, observations, letters = decode([record, hostile, record], layout=layout)
            short = len(letters) == 1 and len(letters[0].message) < 2000
            print("refused" if short and len(observations) == 2 else hostile[:20])
