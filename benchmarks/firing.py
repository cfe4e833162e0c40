"""The simulated driver's firing time against the scheduled one, beside a plain sleep to the same kind of deadline.

A pulse that was refused as late counts as a miss.
"""

import time

import common
import numpy as np
import zmq
from pylsl import local_clock

from closedloop.core.messages import Arm, Describe, Description, DriverState, FromDriver, Heartbeat, Pulse, PulseReport
from closedloop.core.target import Target
from closedloop.service.children import Child
from closedloop.wire.codec import decode, encode
from closedloop.wire.sockets import connect, plain_socket

LIMITS = ["recharge_s=0", "limits.motor_threshold=60", "limits.train_pause_s=5"]
TRAIN = 20  # pulses at under 20 Hz, which the train limits allow
REST = 92  # steps of at least 55 ms between trains, which is over their pause


def fire(socket: zmq.Socket, trains: int, rng: np.random.Generator) -> tuple[list[float], list[float]]:
    def ask(message, kind):
        socket.send(encode(message))
        while not isinstance(answer := decode(socket.recv(), FromDriver), kind):
            pass
        return answer

    device = ask(Describe(), Description).device
    beat = Heartbeat(link="benchmark", limits=device.limits, device=device)
    token = ask(Arm(token=ask(beat, DriverState).token, deadline_s=local_clock() + 1), DriverState).token
    driver_s, sleep_s = [], []
    for number in range(trains * (TRAIN + REST)):
        wake_s = local_clock() + 0.055
        time.sleep(0.055)
        sleep_s.append(local_clock() - wake_s)
        if not ask(beat, DriverState).armed:
            raise SystemExit("the driver disarmed")
        if number % (TRAIN + REST) >= REST:
            fire_s = local_clock() + rng.uniform(0.005, 0.008)
            pulse = Pulse(
                id=number + 1, token=token, fire_s=fire_s, deadline_s=fire_s + 0.002, target=Target(intensity=50)
            )
            driver_s.append((ask(pulse, PulseReport).fired_s or fire_s + 1) - fire_s)
    return driver_s, sleep_s


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--trains", type=int, default=30)
    arguments, endpoint = parser.parse_args(), common.free_endpoint()
    with (
        Child(["driver", "simulated", "--endpoint", endpoint, *(f"--set={limit}" for limit in LIMITS)]),
        connect(plain_socket(zmq.DEALER), endpoint) as socket,
    ):
        socket.rcvtimeo = socket.sndtimeo = 30_000
        errors_s = fire(socket, arguments.trains, np.random.default_rng(0))
    rows = {
        name: {
            "within_0.2_ms": np.mean(own <= 0.2),
            "p50_ms": np.median(own),
            "p99_ms": np.percentile(own, 99),
            "n": len(own),
        }
        for name, own in zip(("driver", "sleep"), (1e3 * np.array(own) for own in errors_s), strict=True)
    }
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
