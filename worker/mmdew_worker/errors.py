"""Failures that the command reports in one line, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class MmdewError(Exception):
    """A failure that the user can act on. Its message gives the place, the cause and the way out."""

    exit_status = 1


class UsageError(MmdewError):
    """A wrong call or setting."""

    exit_status = 2


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence to append to an error, naming the known word nearest to a misspelt one; empty if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    return f" Did you mean {by_folded[nearest[0]]}?" if nearest else ""
