"""How soon the urgent commands answer. The peer is an interpreter that imports only ZeroMQ, click and pydantic."""

import statistics
import subprocess
import sys
import time

import common

from closedloop.core.messages import Describe, Description
from closedloop.service.children import Child
from closedloop.wire.request import ask


def seconds(*arguments: str) -> float:
    def once() -> float:
        start_s = time.perf_counter()
        subprocess.run([sys.executable, *arguments], capture_output=True)
        return time.perf_counter() - start_s

    return statistics.median(once() for _ in range(11))


def main() -> None:
    arguments, driver = common.parser(__doc__).parse_args(), common.free_endpoint()
    disarm = ["-m", "closedloop", "console", "disarm", "--daemon", common.free_endpoint(), "--driver", driver]
    times_s = {"--help": seconds("-m", "closedloop", "--help"), "disarm, nobody there": seconds(*disarm)}
    with Child(["driver", "simulated", "--endpoint", driver]):
        if ask(driver, Describe(), Description, 30) is None:
            raise SystemExit("the driver did not start")
        times_s["disarm"] = seconds(*disarm)
    peer_s = seconds("-c", "import click, zmq; from pydantic import BaseModel")
    common.report({name: {"seconds": own, "ratio": own / peer_s} for name, own in times_s.items()}, arguments.json)


if __name__ == "__main__":
    main()
