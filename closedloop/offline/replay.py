"""A session or a recording, through a protocol and the simulated coil. The EEG stays as it was recorded."""

import logging
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.core.paths import user_path
from closedloop.core.records import Marker, Result
from closedloop.engine.io import Block
from closedloop.offline.rederive import rederive
from closedloop.offline.virtual import VirtualRig, Watcher
from closedloop.protocol.config import Config
from closedloop.protocol.loading import load_config
from closedloop.session.consent import remember_code, require_consent
from closedloop.session.header import check_free
from closedloop.session.source import open_source
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
_PIECE_BLOCKS = 250
_GAP_S = 0.05  # any gap does the same to decisions, and a long one would time the driver out


def replay(
    source: str | Path,
    config: Config | str | Path | None = None,
    *,
    seed: int | None = None,
    out: str | Path | None = None,
    watch: Watcher | None = None,
    trust_code: bool = False,
) -> Result:
    """Play recorded EEG through a protocol and the simulated coil. The EEG stays as it was recorded.

    With neither `config` nor `seed`, a session's own inputs are played again, and give its own decisions. If a pulse
    then differs from the recorded one, the result ends before that pulse, with the stop reason `departed`.

    With either of them, the engine decides anew. That shows when a gate would have fired. It does not show what the
    pulses would have evoked, because the EEG does not respond to them.

    Args:
        source: A session's folder, or a recording such as a BrainVision, EDF or XDF file.
        config: The protocol: a `Config`, the path of a TOML file, or the name of a preset. A recording needs one.
            By default a session's own is used.
        seed: The seed of the engine's random choices. By default it is the protocol's, else the session's, else 0.
        out: A folder to write the replay to, as a session. It must not hold one yet. By default nothing is written.
        watch: A function that is called with each `Trial` and each event, when the engine decides anew.
        trust_code: Allow importing the gates, planners and measures that the session names, even if their files
            came with it. Read those files first.

    Returns:
        A `Result` with the replay's summary and trials.

    Raises:
        InputError: The source cannot be read, the protocol does not fit it, the session names code that needs
            `trust_code`, or `out` holds a session already.
    """
    folder = None if out is None else user_path(out)
    if folder:
        check_free(folder)
    from_file = isinstance(config, str | Path)
    config = load_config(config) if isinstance(config, str | Path) else config
    recording, session = open_source(Path(source), config.eeg if config else None)
    if config is None:
        if session is None:
            raise InputError(
                f"{source} is a recording, not a session: give a protocol with --config (in Python, config)"
            )
        if seed is None:
            return rederive(session, folder, trust_code=trust_code)
        config = session.header.settings
    # A `Config` may well be the session's own, with a setting changed.
    if session and not (from_file or trust_code):
        require_consent(config, session.folder, named_in=session.header.settings)
    if seed is None and config.seed is None and session:
        seed = session.header.seed
    # The recording's triggers and artefacts belong to other pulses than ours.
    config = config.replace(onset=config.onset.replace(source="driver"), emg=config.emg.replace(stream=""))
    config = _without_bad_channels(config, recording)
    rig = VirtualRig(config, recording.stream, mode="replay", seed=config.seed_or(seed), out=folder, watch=watch)
    if rig.operator:
        log.warning(
            "warning: a virtual operator holds the coil in this replay, so its poses are made up"
            + "; only a replay with the session's own protocol and seed uses the recorded ones" * bool(session)
        )
    if folder:
        remember_code(config, except_in=session.header.settings if session else None)
    return rig.run((at_s, items.copy) for at_s, items in _arrivals(recording, config))


def _without_bad_channels(config: Config, recording: Recording) -> Config:
    if not (marked := [recording.stream.channels[index] for index in sorted(recording.bad)]):
        return config
    log.warning("warning: %s marks %s as bad; they join eeg.bad_channels", recording.stream.name, ", ".join(marked))
    labels = tuple(dict.fromkeys([*config.eeg.bad_channels, *marked]))
    return config.replace(eeg=config.eeg.replace(bad_channels=labels))


def _arrivals(recording: Recording, config: Config) -> Iterator[tuple[float, list[Block | Marker]]]:
    rate_hz, markers = recording.stream.rate_hz, deque(recording.markers)
    size = max(1, round(config.simulation.block_s * rate_hz))
    # A bad stretch is played between two gaps, and not left out, so that onsets stay those of the recording.
    for segment, (first, last) in enumerate(recording.stretches()):
        for start in range(first, last, size * _PIECE_BLOCKS):
            piece = recording.read(start, min(last, start + size * _PIECE_BLOCKS))
            for offset in range(0, len(piece), size):
                samples = piece[offset : offset + size]
                onset = (start + offset + len(samples) - 1) / rate_hz
                true_s = onset + segment * _GAP_S
                items: list[Block | Marker] = []
                while markers and markers[0][0] <= onset:
                    marked, text = markers.popleft()
                    items.append(Marker(stamp_s=marked + segment * _GAP_S, text=text))
                yield true_s + config.eeg.arrival_s, [*items, Block(samples, true_s + config.eeg.delay_s)]
