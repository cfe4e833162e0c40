"""What an amplifier's delay and blocks add to the phase error of `mu-phase`, on real resting EEG.

`doctor` quotes this table. The delay is declared in `eeg.delay_s`, as `doctor --pulses` would have measured it.
"""

import tempfile
from pathlib import Path

import common
import numpy as np
from phase import GROUPS, Person, through_engine

RIGS_S = ((0.0, 0.01), (0.02, 0.02), (0.04, 0.02), (0.1, 0.02))


def main() -> None:
    arguments, errors_deg = common.parser(__doc__).parse_args(), {rig: [] for rig in RIGS_S}
    for path in common.recordings_of(GROUPS["held out"]):
        with tempfile.TemporaryDirectory() as folder:
            person = Person(path, Path(folder))
            for (delay_s, block_s), own in errors_deg.items():
                own += through_engine(person, {"eeg.delay_s": delay_s, "simulation.block_s": block_s}, (180,))["errors"]
    rows = {
        f"delay {1e3 * delay_s:g} ms, blocks of {1e3 * block_s:g} ms": {
            "error_deg": np.abs(own).mean(),
            "its_se_deg": np.abs(own).std() / np.sqrt(len(own)),
            "pulses": len(own),
        }
        for (delay_s, block_s), own in errors_deg.items()
    }
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
