"""One protocol on many simulated people: on every core, or on a Dask cluster."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.model import Model
from closedloop.core.paths import user_path
from closedloop.core.plugins import load_plugin
from closedloop.core.records import Best
from closedloop.core.target import Target
from closedloop.offline.scoring import misses, search_settings
from closedloop.offline.simulate import simulate
from closedloop.protocol.config import Config
from closedloop.protocol.loading import load_config
from closedloop.session.header import check_free

_CONNECT_S = 10


class Run(Model):
    """The outcome of one of `repeat`'s sessions, and how far it was from the truth."""

    seed: int
    """The seed with which `simulate` gives this session."""
    pulses: int
    """The number of pulses that were given."""
    stop_reason: str
    """Why the session ended, as in its summary."""
    best: Best | None
    """The target that the last search found, or `None` if there was no search."""
    truth: Target | None
    """The subject's true best place and orientation, with the motor threshold as the intensity."""
    errors: dict[str, float]
    """The distances from the truth, for what the protocol estimated.

    The keys are `error_deg` for the orientation, `error_mm` for the place, and `threshold_error_percent`.
    """


@dataclass(frozen=True)
class Repeats:
    """Many simulated sessions of one protocol. `repeat` returns it."""

    runs: list[Run]
    """The outcome of each session, in the order of their seeds."""

    @property
    def distribution(self) -> dict[str, dict[str, float]]:
        """The statistics of `pulses` and of each error over all runs, whether their estimates were reliable or not.

        Each has its `mean`, its `median`, and the percentiles `p5`, `p25`, `p75` and `p95`.
        """
        columns = {"pulses": [float(run.pulses) for run in self.runs]}
        for run in self.runs:
            for name, error in run.errors.items():
                columns.setdefault(name, []).append(error)
        names = ("p5", "p25", "median", "p75", "p95")
        return {
            name: {
                "mean": float(np.mean(values)),
                **dict(zip(names, np.percentile(values, [5, 25, 50, 75, 95]).tolist(), strict=True)),
            }
            for name, values in columns.items()
        }


def repeat(
    config: Config | str | Path,
    repeats: int,
    *,
    background: str | Path | None = None,
    from_session: str | Path | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    watch: Callable[[Run], None] | None = None,
) -> Repeats:
    """Simulate a protocol many times with different seeds, to see how many pulses it takes and how far it errs.

    The runs share all of this computer's cores. Each runs in a new process that imports your script, so a script must
    call this function under `if __name__ == "__main__":`.

    Args:
        config: The protocol: a `Config`, the path of a TOML file, or the name of a preset.
        repeats: The number of sessions to simulate, 1 or more.
        background: A recording of EEG, as for `simulate`.
        from_session: A session's folder, or a table of places and MEP amplitudes, as for `simulate`.
        seed: The first run's seed; each further run takes the next. By default it is the protocol's, or else 0.
        out: A folder in which each session is written to `seed-N`. By default nothing is written.
        scheduler: The address of a Dask scheduler, such as `tcp://host:8786`, to run on a cluster instead.
            It needs the `dask` extra.
        watch: A function that is called with each `Run` as it finishes.

    Returns:
        A `Repeats`, whose `runs` are the sessions' outcomes and whose `distribution` summarises them.

    Raises:
        InputError: The protocol is not valid, `out` holds one of these sessions already, or no scheduler answers.
    """
    config = config if isinstance(config, Config) else load_config(config)
    if repeats < 1:
        raise InputError(f"the number of repeats must be at least 1 (got {repeats})")
    seeds = range(config.seed_or(seed), config.seed_or(seed) + repeats)
    for each in seeds if out else ():
        check_free(user_path(out or "") / f"seed-{each}")
    if from_session is not None and user_path(from_session).is_file():  # says once how the map was read
        load_plugin("parts", "recorded_subject")(config, Path(from_session))
    work = partial(_run, config.model_dump_json(), _absolute(background), _absolute(from_session), _absolute(out))
    runs = []
    for run in _on_cluster(work, seeds, scheduler) if scheduler else _on_cores(work, seeds):
        runs.append(run)
        if watch:
            watch(run)
    return Repeats(sorted(runs, key=lambda run: run.seed))


def _absolute(path: str | Path | None) -> Path | None:
    return None if path is None else user_path(path).absolute()


def _run(settings: str, background: Path | None, session: Path | None, out: Path | None, seed: int) -> Run:
    config = Config.model_validate_json(settings)
    result = simulate(config, background=background, from_session=session, seed=seed, out=out and out / f"seed-{seed}")
    errors = misses(result.summary, result.truth, search_settings(result.summary, config)) if result.truth else {}
    return Run(
        seed=seed,
        pulses=result.pulses,
        stop_reason=result.stop_reason,
        best=result.best,
        truth=result.truth,
        errors=errors,
    )


def _on_cores(work: Callable[[int], Run], seeds: Sequence[int]) -> Iterator[Run]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ProcessPoolExecutor(min(cores, len(seeds), 61), multiprocessing.get_context("spawn"))  # 61 is Windows' limit
    try:
        for future in as_completed([pool.submit(work, seed) for seed in seeds]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(work: Callable[[int], Run], seeds: Sequence[int], scheduler: str) -> Iterator[Run]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'a scheduler needs the dask extra: pip install "closedloop[dask]" (in a clone, ".[dask]")'
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        for future in distributed.as_completed(client.map(work, list(seeds), pure=False), loop=client.loop):
            yield future.result()
