"""The true delay from a pulse to its trigger in the recording, by a short session of the ordinary daemon."""

import json
import statistics
import threading
from contextlib import suppress
from pathlib import Path

from closedloop.core.errors import ClosedLoopError
from closedloop.protocol.config import Config
from closedloop.rig.findings import Finding, judged
from closedloop.service.children import Child
from closedloop.session.reader import load_session
from closedloop.wire.client import Client, NoAnswerError

_SEARCH_S = 0.4
_POSE = ("x_mm", "y_mm", "orientation_deg", "shift_x_mm", "shift_y_mm", "turn_deg")


def measure_delay(
    source: str, assignments: list[str], config: Config, pulses: int, folder: Path, stop: threading.Event
) -> Finding:
    """It arms once, so call it only when the operator has confirmed."""
    own: dict[str, object] = {
        "eeg.delay_s": 0,
        "onset.source": "trigger",
        "onset.search_s": _SEARCH_S,
        "phase.record": False,
    }
    own |= {"search.phase_covariate": False, "timing.stall_s": 120, "timing.lead_s": 0.1, "name": "doctor"}
    own |= {"pattern": {}, "safety.patterns": []}  # the operator has confirmed single pulses
    if config.coil.by_hand:  # on the bench, the coil stays on its stand
        own |= {"coil.steering": "device", **{f"target.{name}": 0 for name in _POSE}}
    options = [*assignments, *(f"{key}={json.dumps(value)}" for key, value in own.items())]
    options.append(f'stages=[{{kind = "stimulation", measure = [], pulses = {pulses}}}]')
    client = Client(config.console.endpoint, config.driver.endpoint, keys=config.console.keys)
    with Child(["run", source, "--out", str(folder), *(f"--set={option}" for option in options)]) as daemon:
        started = False
        while daemon.process.poll() is None and not stop.wait(0.1):
            with suppress(NoAnswerError):
                status = client.status()
                if status.folder not in ("", str(folder)):
                    raise ClosedLoopError(f"another daemon is running at {config.console.endpoint}")
                if status.state == "ready" and not started:
                    started = bool(client.command("arm") and client.command("start"))
                elif started and not status.armed:
                    break
        daemon.check()
    return _judge(folder, pulses)


def _judge(folder: Path, pulses: int) -> Finding:
    session = load_session(folder)
    lags_ms = [trial.onset_lag_ms for trial in session.trials if trial.onset_lag_ms is not None]
    if len(lags_ms) < pulses:
        causes = [trial.reason for trial in session.trials if trial.reason]
        causes += [event.text for event in session.events if event.kind == "disarmed"]
        return judged("delay", True, f"the trigger showed {len(lags_ms)} of {pulses} pulses", "".join(causes[:1]))
    delay_ms = statistics.median(lags_ms)
    scatter_ms = max(abs(lag_ms - delay_ms) for lag_ms in lags_ms)
    allowed_ms = 1e3 * (session.header.device.timing_s + 1 / session.header.stream.rate_hz)
    text = f"{delay_ms:.1f} ms, and no pulse differed from that by more than {scatter_ms:.1f} ms"
    text += f"; set eeg.delay_s = {delay_ms / 1e3:z.4f}"
    advice = "either the driver times its pulses less exactly than it declares, or the stream's time stamps wander"
    return judged(
        "delay", scatter_ms > allowed_ms, text, advice, warns=True, delay_s=delay_ms / 1e3, scatter_s=scatter_ms / 1e3
    )
