"""A whole session against a brain model, as fast as it computes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.config import load_config
from closedloop.core.errors import InputError
from closedloop.core.plugins import load_plugin
from closedloop.core.protocol import Config
from closedloop.core.records import Result
from closedloop.core.subject import Subject
from closedloop.engine.io import Block, Marker
from closedloop.offline.virtual import VirtualRig, Watcher
from closedloop.session.header import check_free


def simulate(
    config: Config | str | Path,
    *,
    subject: Subject | None = None,
    background: str | Path | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    watch: Watcher | None = None,
) -> Result:
    """Run a protocol on `subject`, or on the built-in one over `background`.

    Nothing is written without `out`. `watch` is called with each trial and event.
    """
    config = config if isinstance(config, Config) else load_config(config)
    seed = config.seed_or(seed)
    folder = None if out is None else Path(out)
    if folder:
        check_free(folder)
    truth = None
    if subject is None:
        built_in = load_plugin("parts", "subject")(config, seed=seed, background=background)
        subject, truth = built_in, built_in.truth
    elif background is not None:
        raise InputError("a background is for the built-in subject; give a subject or a background")
    stream = _describe(subject)
    rig = VirtualRig(config, stream, mode="simulate", seed=seed, out=folder, stimulate=subject.stimulate, watch=watch)
    return replace(rig.run(_arrivals(subject, stream, config)), truth=truth)


def _describe(subject: Subject) -> Stream:
    for name in ("channels", "rate_hz", "read", "stimulate"):
        if not hasattr(subject, name):
            raise InputError(f"the subject has no {name!r}; it needs channels, rate_hz, read and stimulate")
    if not 0 < subject.rate_hz < np.inf:
        raise InputError(f"the subject's rate_hz is {subject.rate_hz}")
    return Stream.from_labels(type(subject).__name__, subject.rate_hz, list(subject.channels))


def _arrivals(subject: Subject, stream: Stream, config: Config) -> Iterator[tuple[float, Callable[[], Block | Marker]]]:
    size = max(1, round(config.simulation.block_s * stream.rate_hz))
    shape = (size, len(stream.channels))

    def read() -> Block:
        samples = np.array(subject.read(size), np.float32)
        if samples.shape != shape:
            raise InputError(
                f"the subject's read({size}) gave shape {samples.shape}, not (samples, channels) = {shape}"
            )
        return Block(samples, stamp_s)

    for end in count(size, size):
        stamp_s = (end - 1) / stream.rate_hz + config.eeg.delay_s
        yield stamp_s, read
