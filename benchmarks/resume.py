"""Seconds to resume a session of 1,000 pulses, at 64 channels and 1 kHz, against opening its folder.

The time runs from the folder to the first planned pulse, and includes the checks of files and pulses. The session is
simulated once, with the published measure. For the second row its header is changed to name the matched filter, which
then has to learn all those trials from the recording.
"""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import common

import closedloop
from closedloop.engine.io import Job, JobDone
from closedloop.session.resume import restore


def edit_header(folder: Path, tep_method: str) -> None:
    header: dict[str, Any] = json.loads((folder / "session.json").read_bytes())
    header["mode"], header["settings"]["tep"]["method"] = "run", tep_method
    (folder / "session.json").write_text(json.dumps(header))


def record(folder: Path, pulses: int) -> None:
    """As a daemon leaves it that is killed after the last trial."""
    stages = [{"kind": "calibration"}, {"kind": "stimulation", "measure": ["tep"], "pulses": pulses}]
    settings = {"stages": stages, "safety.max_pulses": pulses + 1, "simulation.block_s": 0.01}
    closedloop.simulate(closedloop.load_config("tep-orientation-tervo", settings), seed=0, out=folder)
    lines = (folder / "events.jsonl").read_bytes().splitlines(keepends=True)
    lines = lines[: 1 + max(at for at, line in enumerate(lines) if b'"type":"trial"' in line)]
    (folder / "events.jsonl").write_bytes(b"".join(lines))
    (folder / "commands.jsonl").write_bytes(b"".join(line for line in lines if b'"type":"pulse",' in line))
    (folder / "summary.json").unlink()


def measure(folder: Path) -> dict[str, float]:
    start_s = time.perf_counter()
    session = closedloop.load_session(folder)
    opened_s = time.perf_counter()
    cpu_s = time.process_time()
    restored = restore(folder)
    for job in restored.engine.step(0.0, restored.resume()):
        if isinstance(job, Job):
            job.run()
            restored.engine.step(0.0, JobDone(id=job.id))
    open_s, resume_s = opened_s - start_s, time.perf_counter() - opened_s
    return {
        "pulses": restored.engine.pacing.pulses,
        "relearnt": len(restored.engine.services.log.rescored),
        "session_s": session.summary.duration_s,
        "resume_s": resume_s,
        "resume_cpu_s": time.process_time() - cpu_s,
        "open_s": open_s,
        "ratio": resume_s / open_s,
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--pulses", type=int, default=1000)
    arguments, rows = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as name:
        record(Path(name), arguments.pulses)
        for method in ("published", "matched"):
            edit_header(Path(name), method)
            rows[method] = measure(Path(name))
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
