"""Reads a column that marks incidents, in numbers or in words."""

import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mmdew_core.settings import category_code
from mmdew_worker.decode.fields import to_label
from mmdew_worker.files.numbers import MISSING_WORDS
from mmdew_worker.files.remarks import Remarks
from mmdew_worker.files.table import as_text


def label_value(text: str) -> float:
    return 0.0 if text.lower() in MISSING_WORDS else to_label(re.sub(r"^(\d+),(\d+)$", r"\1.\2", text))


def read_labels(cells: pa.Array, remarks: Remarks) -> NDArray[np.float64]:
    coded = cells.dictionary_encode(null_encoding="encode")
    words = as_text(coded.dictionary).to_pylist()
    values = [label_value(word) for word in words]
    remarks.label_names |= {v: word for v, word in zip(values, words, strict=True) if v == category_code(word.lower())}
    return np.asarray(np.take(values, coded.indices.to_numpy()), np.float64)
