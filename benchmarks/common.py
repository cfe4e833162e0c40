"""What the benchmarks share. Importing it confines LSL to loopback and BLAS to one thread."""

import argparse
import atexit
import json
import os
import socket
import tempfile
from pathlib import Path

from closedloop.sources.lsl_config import write_private_config

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "CLOSEDLOOP_BENCHMARK" not in os.environ:  # children share their parent's
    _scratch = tempfile.TemporaryDirectory()
    atexit.register(_scratch.cleanup)
    os.environ["LSLAPICFG"] = str(write_private_config(Path(_scratch.name) / "lsl_api.cfg"))
    os.environ["CLOSEDLOOP_BENCHMARK"] = "1"

DATA = Path(os.environ.get("CLOSEDLOOP_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--json", action="store_true", help="print JSON instead of a table")
    return arguments


def resting_recordings() -> list[Path]:
    paths = sorted(DATA.glob("rest/*/*.edf"))
    if not paths:
        raise SystemExit(f"no recordings under {DATA / 'rest'}; set CLOSEDLOOP_DATA")
    return paths


def recordings_of(names: tuple[str, ...]) -> list[Path]:
    return [path for path in resting_recordings() if path.name.startswith(names)]


def free_endpoint() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def report(rows: dict[str, dict[str, float]], as_json: bool) -> None:
    if as_json:
        print(json.dumps(rows))
        return
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    print("| | " + " | ".join(columns) + " |\n" + "|---" * (len(columns) + 1) + "|")
    for name, row in rows.items():
        cells = [f"{row[column]:.{3 if abs(row[column]) < 999 else 7}g}" if column in row else "" for column in columns]
        print(f"| {name} | " + " | ".join(cells) + " |")
