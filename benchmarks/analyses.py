"""The analyses' parts against their peers, and how the whole analyses grow with trials and people."""

import contextlib
import io
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import common
import numpy as np

from closedloop import analysis

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.planted import autoregress, coupled

RNG = np.random.default_rng(0)


def seconds(call, repeats: int = 1) -> float:
    def once() -> float:
        start_s = time.perf_counter()
        call()
        return time.perf_counter() - start_s

    return min(once() for _ in range(repeats))


def against(own_s: float, peer_s: float, **more: float) -> dict[str, float]:
    return {"seconds": own_s, "peer_seconds": peer_s, "ratio": own_s / peer_s, **more}


def boundaries() -> dict[str, float]:
    from statesegmentation import GSBS

    series = np.repeat(RNG.random((10, 5)), [28, 62, 43, 185, 82], axis=1) + 0.2 * RNG.standard_normal((10, 400))
    peer = GSBS(kmax=20, x=series.T, statewise_detection=False, finetune=0)
    with contextlib.redirect_stdout(io.StringIO()):
        peer_s = seconds(partial(peer.fit, False))
    same = analysis.state_boundaries(series, 20).tolist() == np.flatnonzero(peer.deltas).tolist()
    return against(seconds(partial(analysis.state_boundaries, series, 20), 5), peer_s, same=same)


def swadtf() -> dict[str, float]:
    """No package has it, so the peer is the bare inversion of its transfer matrices."""
    [series] = autoregress([coupled(90)] * 362, 1, RNG)
    tracemalloc.start()
    own_s = seconds(lambda: [analysis.swadtf(series, 362, band) for band in ((8, 12), (13, 20), (21, 50))])
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    matrices = RNG.standard_normal((43, 90, 90)) + 1j
    return against(own_s, seconds(lambda: [np.linalg.inv(matrices) for _ in range(362)]), peak_mb=peak_mb)


def measures() -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):
        from scot.connectivity import Connectivity

    model = analysis.fit_mvar(autoregress([coupled(32, [(0, 1, 0.1)])] * 500, 20, RNG), 4)
    frequencies_hz, flat = np.arange(50) * 100 / 99, model.coefficients.transpose(1, 2, 0).reshape(32, -1)

    def peer() -> list[np.ndarray]:
        fitted = Connectivity(flat, model.noise, 50)
        return [np.abs(own()) for own in (fitted.GDTF, fitted.DTF, fitted.PDC, fitted.GPDC, fitted.COH, fitted.pCOH)]

    own = partial(analysis.mvar_measures, model.coefficients, model.noise, frequencies_hz, 100)
    differences = [np.abs(one - two.transpose(2, 0, 1)).max() for one, two in zip(own().values(), peer(), strict=True)]
    return against(seconds(own, 20), seconds(peer, 20), difference=max(differences))


def growth(kind: str) -> dict[str, float]:
    """The time for four times as many, over the time for 3 people with 60 trials of 16 regions."""

    def timed(people: int, trials: int) -> float:
        series = [autoregress([coupled(16)] * 420, trials, RNG) for _ in range(people)]
        whole = {"require_response": False}  # these series have none, and the analysis would end early
        options = {
            "states": {"responses": RNG.random((people, trials))},
            "effective": {"conditions": [np.arange(trials) % 2] * people, **whole},
            "pathways": whole,
        }
        return seconds(partial(getattr(analysis, kind), series, 250, -1.02, **options.get(kind, {})))

    timed(1, 30)  # imports
    base_s = timed(3, 60)
    return {"seconds": base_s, "trials_x4": timed(3, 240) / base_s, "people_x4": timed(12, 60) / base_s}


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    rows = {"state boundaries": boundaries(), "swADTF": swadtf(), "six measures": measures()}
    common.report(rows | {kind: growth(kind) for kind in ("states", "effective", "flow", "pathways")}, arguments.json)


if __name__ == "__main__":
    main()
