"""Lab, driver and daemon as separate processes, on ports of their own, so no real rig is in reach."""

import json
import logging
import secrets
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from closedloop.core.errors import ClosedLoopError
from closedloop.core.limits import NEAR_TRAIN_INTERVAL_S
from closedloop.core.status import Status
from closedloop.core.target import Target
from closedloop.navigators.kinds import BUILT_IN
from closedloop.planners.manual.stand_in import stand_in
from closedloop.protocol.config import Config
from closedloop.protocol.loading import load_config, preset_names
from closedloop.protocol.overrides import parse_overrides
from closedloop.protocol.resolve import resolve
from closedloop.service.children import Child
from closedloop.sources.lsl_config import write_private_config
from closedloop.wire.client import Client, DeniedError, NoAnswerError

log = logging.getLogger("closedloop")
_INTERVAL_S = 1.1
_JITTER_S = 0.1
_REJECT_UV = 250.0
_CALIBRATION_S = 30.0
_NAVIGATOR = "brainsight"  # whose link needs no extra


def shortcuts(source: str, overrides: Mapping[str, Any], background: Path | None) -> dict[str, Any]:
    """What the demo changes because no person is there. The user's own overrides stand."""
    config = load_config(source, overrides)
    wanted: dict[str, Any] = {"eeg.stale_s": 1.0}
    # Any faster, the table of trains applies, and it has no row for the highest shares of a threshold.
    by_threshold = any(each.target.percent_mt for stage in resolve(config) for each in stage.variants)
    interval_s = NEAR_TRAIN_INTERVAL_S if by_threshold else _INTERVAL_S
    if config.timing.interval_s is None and config.safety.min_interval_s > interval_s:
        wanted |= {
            "safety.min_interval_s": interval_s,
            "timing.jitter_s": min(_JITTER_S, config.timing.jitter_s),
        }
        if source in preset_names() and not {"stages", "safety.patterns", "safety.min_interval_s"} & set(overrides):
            wanted |= _brisker_patterns(config, interval_s)
    if any(stage.where == "map" for stage in config.stimulations) and config.map.blocks > 1:
        wanted |= {"map.blocks": 1, "map.repeats": min(2, config.map.repeats)}
    wanted |= _shorter_states(config)
    if background and config.tep.method == "published" and config.tep.reject_uv < _REJECT_UV:
        wanted["tep.reject_uv"] = _REJECT_UV
    return {key: value for key, value in wanted.items() if key not in overrides}


def _emulated_navigator(config: Config, endpoint: str) -> list[str]:
    """Whatever the protocol says, neither a real navigator nor a lab's own link is reached."""
    kind = config.navigator.kind
    if kind == "none" or not (kind or config.coil.by_hand or "on_target" in config.gates):
        return []
    own = {"kind": kind if kind in BUILT_IN else _NAVIGATOR, "address": endpoint.removeprefix("tcp://")}
    log.info("a virtual operator holds the coil, and an emulator of %s sees it", own["kind"])
    return [
        f"navigator.{key}={value}" for key, value in (own | {"options": "{}", "wait_s": 120, "stale_s": 1.0}).items()
    ]


def _brisker_patterns(config: Config, interval_s: float) -> dict[str, Any]:
    """A preset's approvals and its stages' own paces. Those of the user's own file are what is being rehearsed."""
    wanted: dict[str, Any] = {}
    for place, approval in enumerate(config.safety.patterns):
        wanted[f"safety.patterns.{place}.min_interval_s"] = round(interval_s + approval.offsets_s[-1], 6)
    for place, stage in enumerate(resolve(config) if config.safety.patterns else ()):
        if "timing.interval_s" in stage.own:
            wanted |= {f"stages.{place}.timing.interval_s": interval_s, f"stages.{place}.timing.jitter_s": _JITTER_S}
    return wanted


def _shorter_states(config: Config) -> dict[str, Any]:
    wanted: dict[str, Any] = {}
    if config.calibration.duration_s > _CALIBRATION_S:
        wanted["calibration.duration_s"] = _CALIBRATION_S
    for number, stage in enumerate(config.stages):
        most = max(10 if "erd" in stage.when else 20, len(stage.all_conditions))
        if stage.pulses and stage.pulses > most:
            wanted[f"stages.{number}.pulses"] = most
    return wanted


class Demo:
    """The processes of one demo."""

    def __init__(
        self, source: str, assignments: list[str], *, background: Path | None, seed: int, folder: Path
    ) -> None:
        daemon, driver, navigator = _free_endpoints()
        private = [
            f"console.endpoint={daemon}",
            f"driver.endpoint={driver}",
            'console.keys=""',
            'driver.keys=""',
            f"eeg.stream=demo-{secrets.token_hex(4)}",
            *_emulated_navigator(load_config(source, parse_overrides(assignments)), navigator),
        ]
        common = [source, *(f"--set={assignment}" for assignment in (*assignments, *private, f"seed={seed}"))]
        self._lab_arguments = [
            "lab",
            *common,
            "--json",
            *(["--background", str(background)] if background else []),
        ]
        self._run_arguments = [
            "run",
            *common,
            "--set=eeg.wait_s=120",
            "--set=driver.wait_s=120",
            "--out",
            str(folder),
        ]
        self.client = Client(daemon, driver)
        self.endpoints = ["--daemon", daemon, "--driver", driver]
        self.truth: Target | None = None

    def run(
        self, stop: threading.Event, show: Callable[[Status], None], open_page: Callable[[str], bool] | None
    ) -> None:
        """Call `show` until the daemon is done. With no page to arm it from, it arms itself, and a disarm ends it."""
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            environment = {"LSLAPICFG": str(write_private_config(scratch / "lsl_api.cfg"))}
            web = stack.enter_context(Child(["web", "--no-browser", *self.endpoints])) if open_page else None
            lab = stack.enter_context(Child(self._lab_arguments, environment))
            daemon = stack.enter_context(Child(self._run_arguments, environment))
            threading.Thread(target=self._read_truth, args=(lab,), daemon=True).start()
            attended = bool(web and open_page and open_page(web.first_line()))
            while daemon.process.poll() is None and not stop.is_set():
                lab.check()
                with suppress(NoAnswerError):
                    show(status := self.client.status())
                    if not attended:
                        self._operate(status)
                time.sleep(0.1)
            daemon.check()

    def _operate(self, status: Status) -> None:
        if (status.state == "ready" or status.hold) and not status.simulated:
            raise ClosedLoopError("the demo arms only the simulated coil")
        if status.state == "paused" and status.hold:
            log.info("the demo goes on, since no person is under this coil")
            with suppress(DeniedError):  # it may be ending
                self.client.resume()
        elif status.simulated and status.armed and (order := stand_in(status.manual)):
            with suppress(DeniedError):  # the status may be a moment old
                self.client.command(*order)
        elif status.state == "ready":
            with suppress(DeniedError):  # the stream may need another moment
                self.client.arm()
                self.client.start()
        elif status.state == "running" and not status.armed:
            time.sleep(1.0)  # a session that ends by itself disarms first
            if (later := self.client.status()).state == "running" and not later.armed:
                raise ClosedLoopError(f"the demo was disarmed: {status.disarm_reason}")

    def _read_truth(self, lab: Child) -> None:
        with suppress(ValueError, OSError, ClosedLoopError):
            self.truth = Target(**json.loads(lab.first_line())["truth"])


def _free_endpoints() -> list[str]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.socket()) for _ in range(3)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in probes]
