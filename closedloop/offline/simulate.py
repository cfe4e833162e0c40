"""A whole session against a brain model, as fast as it computes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.paths import user_path
from closedloop.core.plugins import load_plugin
from closedloop.core.records import Marker, Result
from closedloop.core.subject import Subject, new_markers, split_streams, tell_stage
from closedloop.engine.io import Block
from closedloop.offline.virtual import Arrival, VirtualRig, Watcher
from closedloop.protocol.config import Config
from closedloop.protocol.loading import load_config
from closedloop.session.header import check_free


def simulate(
    config: Config | str | Path,
    *,
    subject: Subject | None = None,
    background: str | Path | None = None,
    from_session: str | Path | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    watch: Watcher | None = None,
) -> Result:
    """Run a whole session on a simulated person and the simulated coil, as fast as the computer can.

    The same engine decides as in a real session. The run arms and starts itself, and goes on past every hold.
    The same protocol and seed give the same result.

    Args:
        config: The protocol: a `Config`, the path of a TOML file, or the name of a preset.
        subject: Your own model of a person. By default the built-in one is used, as `[simulation]` describes it.
        background: A recording of EEG, on top of which the built-in subject's responses are laid.
        from_session: A session's folder, or a table of places and MEP amplitudes, from which the subject is made.
            Give at most one of `subject`, `background` and `from_session`.
        seed: The seed of everything random, 0 or more. By default it is the protocol's `seed`, or else 0.
        out: A folder to write the session to. It must not hold a session yet. By default nothing is written.
        watch: A function that is called with each `Trial` and each event, as it happens.

    Returns:
        A `Result` with the summary and the trials. Unless you gave a `subject`, it has the true best target too.

    Raises:
        InputError: The protocol is not valid or does not fit the subject, or `out` holds a session already.
    """
    config = config if isinstance(config, Config) else load_config(config)
    seed = config.seed_or(seed)
    folder = None if out is None else user_path(out)
    if folder:
        check_free(folder)
    truth = None
    if from_session is not None:
        if subject is not None or background is not None:
            raise InputError("a session or a map brings its own subject and background; give neither with it")
        recorded = load_plugin("parts", "recorded_subject")(config, Path(from_session), seed=seed)
        subject, truth = recorded, recorded.truth
    elif subject is None:
        built_in = load_plugin("parts", "subject")(config, seed=seed, background=background)
        subject, truth = built_in, built_in.truth
    elif background is not None:
        raise InputError("a background is for the built-in subject; give a subject or a background")
    _check(subject)
    if config.timing.lead_s * subject.rate_hz < 0.6:
        raise InputError(
            "timing.lead_s is under a sample of this subject, which could not be told of a pulse in time; "
            f"set it to {1 / subject.rate_hz:g} or more"
        )
    parts = split_streams(subject, type(subject).__name__, config.emg.stream)
    stream, emg = parts[0][0], parts[1][0] if config.emg.stream else None
    rig = VirtualRig(
        config, stream, emg=emg, mode="simulate", seed=seed, out=folder, stimulate=subject.stimulate, watch=watch
    )
    arrivals = _arrivals(subject, [columns for _, columns in parts], config)
    return replace(rig.run(_following_stages(arrivals, subject, rig)), truth=truth)


def _following_stages(arrivals: Iterator[Arrival], subject: Subject, rig: VirtualRig) -> Iterator[Arrival]:
    told = 0
    for arrival in arrivals:
        if rig.engine.stage_number != told:
            tell_stage(subject, told := rig.engine.stage_number)
        yield arrival


def _check(subject: Subject) -> None:
    for name in ("channels", "rate_hz", "read", "stimulate"):
        if not hasattr(subject, name):
            raise InputError(f"the subject has no {name!r}; it needs channels, rate_hz, read and stimulate")
    if not (0 < subject.rate_hz < np.inf and len(subject.channels)):
        raise InputError(
            f"the subject has {len(subject.channels)} channels at {subject.rate_hz} Hz; "
            "it needs at least one channel, and a positive rate_hz"
        )


def _arrivals(subject: Subject, columns: list[list[int]], config: Config) -> Iterator[Arrival]:
    size = max(1, round(config.simulation.block_s * subject.rate_hz))
    shape = (size, len(subject.channels))

    def read(last_s: float) -> list[Block | Marker]:
        samples = np.array(subject.read(size), np.float32)
        if samples.shape != shape:
            raise InputError(
                f"the subject's read({size}) gave shape {samples.shape}, not (samples, channels) = {shape}"
            )
        items: list[Block | Marker] = [Marker(stamp_s=onset_s, text=text) for onset_s, text in new_markers(subject)]
        if len(columns) > 1:
            items.append(Block(samples[:, columns[1]], last_s + config.emg.delay_s, emg=True))
            samples = samples[:, columns[0]]
        return [*items, Block(samples, last_s + config.eeg.delay_s)]

    for end in count(size, size):
        last_s = float((end - 1) / subject.rate_hz)
        yield last_s + config.eeg.arrival_s, partial(read, last_s)
