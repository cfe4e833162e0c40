"""Errors whose message is meant for the user, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class ClosedLoopError(Exception):
    """Something went wrong that the message explains. Exit status 1."""


class InputError(ClosedLoopError, ValueError):
    """A setting, a file, a stream or an address that you gave cannot be used.

    The message says which one, and why. It is a subclass of `ValueError`. On the command line the message is printed
    with no traceback, and the exit status is 2.
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message that offers the nearest known word, or nothing."""
    by_lower = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
