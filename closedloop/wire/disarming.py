"""Disarm the driver and the daemon, each on its own, so that neither needs the other."""

from contextlib import suppress
from typing import Any

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.messages import Command, Disarm, FromDriver, Reply
from closedloop.core.model import Model
from closedloop.wire.request import DeniedError, KeyRefusedError, NoAnswerError, ask, may_listen


def disarm_both(daemon: str, driver: str, timeout_s: float, keys: str) -> list[str]:
    """Returns those of the two that confirmed."""
    from concurrent.futures import ThreadPoolExecutor

    # A quick try first, so that the one that is absent does not hold up the answer.
    for wait_s in (0.1, timeout_s):
        with ThreadPoolExecutor() as pool:
            asked = {
                "driver": pool.submit(_confirms, driver, Disarm(reason="by the operator"), FromDriver, wait_s, keys),
                "daemon": pool.submit(_confirms, daemon, Command(action="disarm"), Reply, wait_s, keys),
            }
        if confirmed := [name for name, answer in asked.items() if not answer.exception() and answer.result()]:
            return confirmed
    for answer in asked.values():
        answer.result()  # raises a refusal
    raise NoAnswerError(
        f"neither the driver ({driver}) nor the daemon ({daemon}) answers; "
        "if one is running, use the stimulator's own stop"
    )


def _confirms(endpoint: str, message: Model, expected: Any, timeout_s: float, keys: str) -> bool:
    """Daemon and driver each answer the other's disarm too, but only to reject it."""
    answer = _ask_with_or_without_keys(endpoint, message, expected, timeout_s, keys)
    if isinstance(answer, Reply) and not answer.ok:
        raise DeniedError(
            f"{endpoint} did not disarm: {answer.message}. Are the daemon's and the driver's endpoints swapped? "
            "Use the stimulator's own stop"
        )
    return answer is not None


def _ask_with_or_without_keys(endpoint: str, message: Model, expected: Any, timeout_s: float, keys: str) -> Any:
    """Only one of daemon and driver may be using keys, and a disarm must reach both."""
    if not may_listen(endpoint):
        return None
    try:
        return ask(endpoint, message, expected, timeout_s, keys)
    except (KeyRefusedError, InputError):
        with suppress(ClosedLoopError):
            if keys and (answer := ask(endpoint, message, expected, timeout_s)):
                return answer
        raise
