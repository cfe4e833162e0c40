"""What each preset decides, for a few seeds. After a deliberate change, `python -m tests.decisions` records it anew."""

import json
from pathlib import Path

from closedloop import load_config, simulate

RECORDED = Path(__file__).with_name("released") / "decisions.json"
SEEDS = (0, 1, 2)
GATED = {"calibration.duration_s": 15, "stages.1.pulses": 5, "simulation.block_s": 0.02}
SEARCHED = {"search.max_pulses": 13, "simulation.block_s": 0.1}
SHORT = {
    "erd": GATED,
    "mep-hotspot": SEARCHED | {"threshold.max_pulses": 8},
    "motor-network": GATED,
    "mu-phase": GATED | {"phase.target_deg": [0, 180, "random"]},
    "tep-map": {"map.blocks": 2, "map.repeats": 1, "map.step_deg": 90, "map.break_s": 5, "simulation.block_s": 0.1},
    "tep-orientation": SEARCHED | {"calibration.duration_s": 20},
    "tep-orientation-tervo": SEARCHED,
}
CAP = "Fp1 F3 Fz F4 FC5 FC1 FC2 T7 C3 Cz C4 CP5 CP1 CP2 P3 Pz P4 Oz"


def decisions(preset, seed):
    """A row for each trial: when, where, and what was measured."""
    result = simulate(load_config(preset, SHORT[preset] | {"simulation.channels": CAP.split()}), seed=seed)
    fields = ("stage", "onset", "x_mm", "y_mm", "orientation_deg", "intensity", "response", "phase_deg", "accepted")
    rows = [[*(getattr(trial, name) for name in fields), *trial.values.values()] for trial in result.trials]
    return [*rows, [result.stop_reason, result.best and result.best.orientation_deg]]


if __name__ == "__main__":
    rounded = json.loads(
        json.dumps({f"{preset} {seed}": decisions(preset, seed) for preset in SHORT for seed in SEEDS}),
        parse_float=lambda text: round(float(text), 5),
    )
    lines = [f"{json.dumps(name)}: {json.dumps(rows, separators=(',', ':'))}" for name, rows in rounded.items()]
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
