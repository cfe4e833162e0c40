"""The simulator's head and background EEG, computed once for all the tests that ask for the same.

They are a third of a short simulation, and most tests use the same few caps and seeds. Commands in child processes
compute their own.
"""

from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from closedloop.dsp import head
from simulators import subject


@dataclass(frozen=True)
class _Call:
    key: tuple
    arguments: tuple = field(compare=False)


def _remembered(function, key, most):
    """Each caller gets a copy, so that no test can change another's."""
    result = lru_cache(most)(lambda call: function(*call.arguments))
    return lambda *arguments: deepcopy(result(_Call(key(*arguments), arguments)))


def _field_key(labels, sources_mm):
    return tuple(labels), np.asarray(sources_mm, float).tobytes(), head.conductor  # a test may replace that


def _loop_key(channels, rng):
    return tuple(channels), repr(rng.bit_generator.state)  # the subject draws nothing else from this generator


def share(monkeypatch):
    monkeypatch.setattr(head, "lead_field", _remembered(head.lead_field, _field_key, 128))
    monkeypatch.setattr(subject, "synthetic_loop", _remembered(subject.synthetic_loop, _loop_key, 12))
