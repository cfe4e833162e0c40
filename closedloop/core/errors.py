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


def nearest(word: str, known: Iterable[str]) -> str:
    """The known word that `word` may be a slip for, or nothing."""
    by_lower = {name.lower(): name for name in known}
    return next((by_lower[match] for match in get_close_matches(word.lower(), by_lower, n=1)), "")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message that offers the nearest known word, or nothing."""
    return f"; did you mean {match!r}?" if (match := nearest(word, known)) else ""
