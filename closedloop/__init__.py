"""Real-time closed-loop TMS-EEG. Research software, not a medical device.

The names in `__all__` are the public API. They load on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from closedloop import analysis
    from closedloop.core.channels import Stream
    from closedloop.core.errors import ClosedLoopError, InputError
    from closedloop.core.limits import DeviceInfo, Limits
    from closedloop.core.patterns import Ability, Pattern
    from closedloop.core.pose import Pose
    from closedloop.core.records import Best, Event, Result, Summary, Trial
    from closedloop.core.status import Status
    from closedloop.core.subject import Subject
    from closedloop.core.target import Target
    from closedloop.navigators.base import Navigator
    from closedloop.offline.repeats import repeat
    from closedloop.offline.replay import replay
    from closedloop.offline.simulate import simulate
    from closedloop.offline.verify import verify
    from closedloop.protocol.config import Config
    from closedloop.protocol.loading import load_config
    from closedloop.report.analyses import analyse
    from closedloop.report.session import write_report
    from closedloop.safety.device import Device, DeviceSettings, RefusedError
    from closedloop.session.bids import export_bids
    from closedloop.session.reader import Session, load_session
    from closedloop.stages.extensions import Gate, Measure, Planner, Window
    from closedloop.web.follower import live_session
    from closedloop.web.tuning import read_teps
    from closedloop.wire.client import Client, DeniedError, NoAnswerError

__all__ = [
    "Ability",
    "Best",
    "Client",
    "ClosedLoopError",
    "Config",
    "DeniedError",
    "Device",
    "DeviceInfo",
    "DeviceSettings",
    "Event",
    "Gate",
    "InputError",
    "Limits",
    "Measure",
    "Navigator",
    "NoAnswerError",
    "Pattern",
    "Planner",
    "Pose",
    "RefusedError",
    "Result",
    "Session",
    "Status",
    "Stream",
    "Subject",
    "Summary",
    "Target",
    "Trial",
    "Window",
    "analyse",
    "analysis",
    "export_bids",
    "live_session",
    "load_config",
    "load_session",
    "read_teps",
    "repeat",
    "replay",
    "simulate",
    "verify",
    "write_report",
]

_HOMES = {
    "Ability": "core.patterns",
    "Best": "core.records",
    "Client": "wire.client",
    "ClosedLoopError": "core.errors",
    "Config": "protocol.config",
    "DeniedError": "wire.client",
    "Device": "safety.device",
    "DeviceInfo": "core.limits",
    "DeviceSettings": "safety.device",
    "Event": "core.records",
    "Gate": "stages.extensions",
    "InputError": "core.errors",
    "Limits": "core.limits",
    "Measure": "stages.extensions",
    "Navigator": "navigators.base",
    "NoAnswerError": "wire.client",
    "Pattern": "core.patterns",
    "Planner": "stages.extensions",
    "Pose": "core.pose",
    "RefusedError": "safety.device",
    "Result": "core.records",
    "Session": "session.reader",
    "Status": "core.status",
    "Stream": "core.channels",
    "Subject": "core.subject",
    "Summary": "core.records",
    "Target": "core.target",
    "Trial": "core.records",
    "Window": "stages.extensions",
    "analyse": "report.analyses",
    "export_bids": "session.bids",
    "live_session": "web.follower",
    "load_config": "protocol.loading",
    "load_session": "session.reader",
    "read_teps": "web.tuning",
    "repeat": "offline.repeats",
    "replay": "offline.replay",
    "simulate": "offline.simulate",
    "verify": "offline.verify",
    "write_report": "report.session",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("closedloop")
    if name == "analysis":
        return import_module("closedloop.analysis")
    if name not in _HOMES:
        raise AttributeError(f"module 'closedloop' has no attribute {name!r}")
    return getattr(import_module(f"closedloop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
