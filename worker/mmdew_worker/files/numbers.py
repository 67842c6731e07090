"""Reads a column of numbers, however they are spelled."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mmdew_worker.files.table import as_mask, is_text

MISSING_WORDS = frozenset(
    ["", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nil", "\\n"]
) | {"inf", "+inf", "-inf", "infinity", "-infinity", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_USUALLY_MISSING = sorted({*MISSING_WORDS, *map(str.upper, MISSING_WORDS), "None"})
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}

_SPELLING = (
    r"^(?P<open>\()?(?P<sign>[-+])? ?(?P<currency>[$€£¥₹])? ?(?P<late_sign>-)?"
    r"(?P<digits>\d[\d.,]*(?:[ '’]\d{3}[\d.,]*)*|[.,]\d+)(?P<exponent>e[-+]?\d+)?"
    r"(?P<minus>-)? ?(?P<unit>[%‰°$€£¥₹\pL][\pL/%23]{0,7})?(?P<close>\))?$"
)
_DIGITS = {
    ".": r"^(\d*|[1-9]\d{0,2}(,\d\d\d?)*,\d{3})(\.\d*)?$",  # the pairs are India's lakhs
    ",": r"^(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?$",
}


class AmbiguousNumber(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def decimal_mark(cells: pa.Array) -> str | None:
    """The mark that more cells need, as 12,5 or 1,234.5 do. Cells like 12 and 1,234 give no answer."""
    if not as_mask(pc.match_substring_regex(cells, r"[^-+.\deE]|\..*\.")).any():  # The patterns below are slow.
        fractions = pc.match_substring_regex(cells, r"\.(\d{0,2}|\d{4,})([eE]|$)|(^\D?0?|\d{4})\.")
        return "." if as_mask(fractions).any() else None
    digits = _parts(_tidy(cells))["digits"]
    point, comma = (int(as_mask(pc.match_substring_regex(digits, _DIGITS[mark])).sum()) for mark in ".,")
    return None if point == comma else "." if point > comma else ","


def missing(cells: pa.Array) -> NDArray[np.bool_]:
    return as_mask(pc.is_in(_tidy(cells), pa.array(sorted(MISSING_WORDS))))


class NumberColumn:
    """Remembers the column's decimal mark and unit, so that all of its cells are read alike."""

    def __init__(self, mark: str | None, likely_mark: str | None = None, trust_points: bool = False) -> None:
        """Until a cell settles the mark, `likely_mark` holds. Without one, `trust_points` makes 1.234 a fraction."""
        self._mark, self._likely_mark, self._trust_points = mark, likely_mark, trust_points
        self._unit: str | None = None

    @property
    def takes_points(self) -> bool:
        mark = self._mark or self._likely_mark
        return mark == "." if mark else self._trust_points

    def read(self, cells: pa.Array) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """The values, NaN where there is none, and the rows that hold something other than a number."""
        if not is_text(cells):
            return _floats(cells), np.empty(0, np.intp)
        plain = self._plain(cells)
        if plain is not None:
            return plain, np.empty(0, np.intp)
        # Spelled-out columns often repeat themselves, and the patterns below are slow.
        coded = pc.fill_null(cells, "").dictionary_encode()
        rows = coded.indices.to_numpy()
        try:
            values = self._spelled(coded.dictionary)
        except AmbiguousNumber as error:
            raise AmbiguousNumber(int(np.argmax(rows == error.row))) from None
        return values[rows], np.flatnonzero((np.isnan(values) & ~missing(coded.dictionary))[rows])

    def _plain(self, cells: pa.Array) -> NDArray[np.float64] | None:
        if not self.takes_points:
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            if self._mark == ",":
                cells = pc.replace_substring(cells, ",", ".")
        cells = pc.ascii_trim_whitespace(cells)
        cells = pc.if_else(pc.is_in(cells, pa.array(_USUALLY_MISSING)), None, cells)
        try:
            _floats(cells[:64])  # A cast that fails still goes through every cell.
            return _floats(cells)
        except pa.ArrowInvalid:
            return None

    def _spelled(self, cells: pa.Array) -> NDArray[np.float64]:
        parts = _parts(_tidy(cells))
        digits = parts["digits"]
        self._mark = self._mark or decimal_mark(cells)
        marked = as_mask(pc.match_substring_regex(digits, r"^\d+,\d{3}$" if self._trust_points else r"^\d+[.,]\d{3}$"))
        mark = self._mark or self._likely_mark
        if mark is None and marked.any():
            raise AmbiguousNumber(int(np.argmax(marked)))
        good = as_mask(pc.match_substring_regex(digits, _DIGITS[mark or "."]))
        good &= as_mask(pc.equal(pc.binary_length(parts["open"]), pc.binary_length(parts["close"])))
        good &= self._in_own_unit(pc.binary_join_element_wise(parts["currency"], parts["unit"], ""))
        digits = pc.replace_substring(pc.replace_substring(digits, "." if mark == "," else ",", ""), ",", ".")
        values = _floats(pc.if_else(pa.array(good), pc.binary_join_element_wise(digits, parts["exponent"], ""), None))
        signs = pc.binary_join_element_wise(*(parts[name] for name in ("open", "sign", "late_sign", "minus")), "")
        values = np.where(as_mask(pc.greater(pc.binary_length(signs), 1)), np.nan, values)
        return np.where(as_mask(pc.match_substring_regex(signs, "[-(]")), -values, values)

    def _in_own_unit(self, units: pa.Array) -> NDArray[np.bool_]:
        """5 kg is no number in a column of grams, and 5k is none in a column without a unit."""
        if self._unit is None and units.null_count < len(units):
            counts = pc.value_counts(units.drop_null()).to_pylist()
            self._unit = max(counts, key=lambda entry: entry["counts"])["values"]
        return as_mask(pc.is_in(units, pa.array(["", self._unit or ""])))


def _floats(cells: pa.Array) -> NDArray[np.float64]:
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _tidy(cells: pa.Array) -> pa.Array:
    text = pc.utf8_lower(pc.utf8_normalize(pc.fill_null(cells, ""), "NFKC"))
    return pc.replace_substring(pc.utf8_trim_whitespace(text), "−", "-")


def _parts(text: pa.Array) -> dict[str, pa.Array]:
    truth = pa.array(_TRUTH.values()).take(pc.index_in(text, pa.array(_TRUTH)))
    found = pc.extract_regex(pc.coalesce(truth, text), _SPELLING)
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    return parts | {"digits": pc.replace_substring_regex(parts["digits"], "[ '’]", "")}
