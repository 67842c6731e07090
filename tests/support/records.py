"""Decodes records given as Python values, for tests that need no broker."""

import json

import numpy as np

from mmdew_worker.decode import Decoder
from mmdew_worker.settings import Settings


def as_json(value):
    return json.dumps(value).encode()


def feed(decoder, records, keys=None):
    """Bytes and None go in as they are, and anything else as JSON. Record i has offset i and time 1000 + i."""
    values = [each if each is None or isinstance(each, bytes) else as_json(each) for each in records]
    offsets = np.arange(len(values))
    return decoder.decode_values(values, keys or [b"k"] * len(values), offsets, offsets + 1000)


def decode(records, keys=None, layout=None, **settings):
    """The layout, the observations and the dead letters."""
    decoder = Decoder(Settings(**settings), "topic[0]", layout)
    observations, letters = feed(decoder, records, keys)
    return decoder.layout, observations, letters


def keys_of(observations):
    return [observations.keys.at(row) for row in range(len(observations))]
