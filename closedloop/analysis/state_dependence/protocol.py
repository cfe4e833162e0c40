"""The protocol for the next session."""

from typing import Any

import numpy as np
import tomli_w

from closedloop.analysis.settings import AnalysisSettings
from closedloop.analysis.state_dependence.gates import Gate
from closedloop.protocol.config import Config

_PULSES = 100
_RIG = ("safety", "eeg", "emg", "onset", "driver", "console", "markers", "timing", "target", "tep", "mep")


def next_protocol(
    gate: Gate,
    seed: str,
    places_mm: dict[str, list[float]],
    measure: str,
    settings: AnalysisSettings,
    earlier: Config | None,
) -> str:
    """As TOML. `places_mm` has the seed and the targets, and `earlier` is the protocol that the person was given."""
    table: dict[str, Any] = {"extends": "motor-network", "name": f"next session, gated on {gate.gate}"}
    kept = earlier.model_dump(mode="json", include=set(_RIG), exclude_defaults=True) if earlier else {}
    table |= kept or {"tep": {"channel": settings.tep.channel}}
    when = ["phase"] * (gate.phase_deg is not None) + ["iplv"] * bool(gate.links) + ["clean"]
    pulses = min(_PULSES, earlier.safety.max_pulses) if earlier else _PULSES
    stimulation = {
        "kind": "stimulation",
        "when": when,
        "measure": [measure] if measure in ("mep", "tep") else [],
        "pulses": pulses,
    }
    table["stages"] = [{"kind": "calibration"}, stimulation]
    signals = {"seed": seed} | {f"target_{list(places_mm).index(link)}": link for link in gate.links}
    table["signals"] = {name: {"mni_mm": np.round(places_mm[node], 1).tolist()} for name, node in signals.items()}
    table["phase"] = {"signal": "seed", "search_hz": list(settings.states.search_hz)}
    table["phase"] |= {} if gate.phase_deg is None else {"target_deg": gate.phase_deg}
    if gate.links:
        table["iplv"] = {"seed": "seed", "targets": list(signals)[1:], "state": gate.state}
    if settings.sources.forward:
        table["sources"] = {"forward": settings.sources.forward}
    chance = "" if gate.p < settings.alpha else "# That is no better than chance: treat this gate as a guess.\n"
    origin = "are those of the session that was analysed" if earlier else "are the preset's, and not this person's"
    return (
        f"# The gate that predicted the largest responses in cross-validation (p = {gate.p:.3f}).\n{chance}"
        f"# [target] and [safety] {origin}. Check them before use.\n{tomli_w.dumps(table)}"
    )
