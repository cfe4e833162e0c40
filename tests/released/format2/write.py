"""How version 0.2.0 wrote the files beside this one. It overwrites nothing, so copy it for a new format.

Run it from the top of the checkout, as `python -m tests.released.format2.write`.
"""

import os
import tempfile
from pathlib import Path

import mne
import numpy as np
from pylsl import local_clock

import closedloop
from closedloop.dsp import head
from closedloop.sources.lsl_config import write_private_config
from drivers.ledger import FileLedger
from tests.planted import analysed, bump
from tests.processes import COMMAND, Processes, wait_for

HERE = Path(__file__).resolve().parent
ANALYSIS = ["--rate=250", "--start=0", "--set=pathways.ranks=2", "--set=pathways.sparsities=0.5"]
ANALYSIS += ["--set=pathways.max_states=2", "--set=pathways.require_response=false"]


def study():
    """With a lab's own head model, of which the session keeps a copy."""
    channels, (centre_mm, radius_mm) = ["C3", "Cz"], head.sphere_mm()
    info, outward = mne.create_info(channels, 500.0, "eeg"), head.spread_directions(12)
    scalp_m = dict(zip(channels, (centre_mm + radius_mm * head.directions(channels)) / 1e3, strict=True))
    info.set_montage(mne.channels.make_dig_montage(scalp_m, coord_frame="head"))
    space = mne.setup_volume_source_space(pos={"rr": head.cortex_mm(outward) / 1e3, "nn": outward})
    sphere = mne.make_sphere_model(centre_mm / 1e3, radius_mm / 1e3)
    mne.write_forward_solution("own-fwd.fif", mne.make_forward_solution(info, None, space, sphere, meg=False))
    closedloop.simulate(closedloop.load_config("study.toml", {"sources.forward": "own-fwd.fif"}), out="study")
    Path("own-fwd.fif").unlink()


def killed(scratch):
    """A real daemon's blind second visit, killed after its second trial."""
    settings = {"earlier.session": "study", "emg.stream": '""', "simulation.rate_hz": 250, "timing.lead_s": 0.1}
    with Processes(scratch) as processes:
        processes.stream, client = "second visit", processes.client
        options = processes.settings(settings)
        processes.launch([*COMMAND, "lab", "visit.toml", *options], HERE)
        daemon = processes.launch([*COMMAND, "run", "visit.toml", "--out", "killed", *options], HERE)
        processes.begin()
        client.command("note", "eyes open")
        wait_for(lambda: client.status().hold)  # five pulses made no reliable hot spot
        client.command("resume")
        processes.run_until(lambda: Path("killed/trials.tsv").read_bytes().count(b"\n") > 2)
        daemon.kill()


def budget():
    """Of a driver that was stopped after 17 pulses, two pairs among them."""
    ledger = FileLedger(Path("budget.json"), new_budget=False)
    ledger.note_patterns({(0, 4000): 2}, [(0, 4000)])
    ledger.store(17, local_clock(), armed=False)


def result():
    """Of an analysis, without its page."""
    modules = np.kron(np.eye(2), np.ones((3, 1))) @ bump(np.arange(40) / 250, np.array([[0.04], [0.1]]))
    np.save("average.npy", modules + np.random.default_rng(0).normal(0, 0.01, modules.shape))
    analysed("pathways", "average.npy", *ANALYSIS, out=Path("result"))
    Path("result/report.html").unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["LSLAPICFG"] = str(write_private_config(Path(scratch) / "lsl_api.cfg"))
        os.environ["CLOSEDLOOP_STATE"] = scratch
        os.chdir(HERE)  # so that the files name each other by relative paths
        study()
        killed(Path(scratch))
        budget()
        result()
