"""The whole loop from outside: recorded EEG goes in as NeurOne packets, and a trigger box's byte comes out.

Bridge, daemon (`mu-phase`) and the `ttl` driver are the real commands. The byte is timed on a pseudo-terminal, and
scored against phase.py's truth at the sample that was due just then. `replay` gets the same EEG and protocol, in blocks
of one packet. A pulse is late if it was commanded and not given. The packets hold one sample each, at 500 Hz.
"""

import socket
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import common
import numpy as np
from bridge import SPAWN, start
from pylsl import local_clock

import closedloop
from closedloop.core.channels import is_site, standard_name
from closedloop.scheduling import DRIVER, take_priority
from closedloop.service.children import Child
from closedloop.wire.client import Client, DeniedError, NoAnswerError
from simulators.emulators.amplifiers import NeurOneEmulator
from simulators.emulators.terminal import TtlEmulator

PEOPLE = ("Subject22", "Subject25", "Subject29", "Subject33")  # phase.py's held-out people at 500 Hz
TARGET_DEG, INTENSITY, RATE_HZ = 180, 50, 500


def send(port: int, samples_uv: np.ndarray, go, zero_s) -> None:
    """Its beginning again and again until `go`, and then all of it. Sample `n` is due at `zero_s + n / RATE_HZ`."""
    udp, packets = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), []
    udp.bind(("127.0.0.1", 0))
    emulator = NeurOneEmulator(packets.append, RATE_HZ, range(1, samples_uv.shape[1] + 1), per_packet=1)
    emulator.start()
    take_priority(DRIVER)
    start_s, first = local_clock(), None
    while True:
        due_s = start_s + emulator.index / RATE_HZ
        if go.value and first is None:
            first, zero_s.value = emulator.index, due_s
        at = (emulator.index - (first or 0)) % len(samples_uv)
        emulator.push(samples_uv[at : at + 1])
        time.sleep(max(0, due_s - local_clock()))
        while packets:
            udp.sendto(packets.pop(0), ("127.0.0.1", port))


def box(port, fired_s) -> None:
    take_priority(DRIVER, inherited=True)
    with TtlEmulator(INTENSITY) as emulator:
        port.value = emulator.driver_settings["trigger.port"].encode()
        while port.value:
            time.sleep(0.1)
            fired_s[: len(emulator.fired)] = [at_s for at_s, _ in emulator.fired]


def options(settings: dict) -> list[str]:
    from closedloop.rig.toml_text import toml_value

    return [f"--set={key}={toml_value(value)}" for key, value in settings.items()]


def operate(client: Client, daemon: Child, go, seconds: float) -> int:
    """Arms, starts, and arms again after a stall. Returns how often that was needed."""
    end_s, disarms = np.inf, 0
    while local_clock() < end_s:
        time.sleep(0.2)
        daemon.check()
        with suppress(NoAnswerError, DeniedError):
            status = client.status()
            if not status.armed and (go.value or status.state == "ready"):
                client.command("arm")
                disarms += go.value
            elif status.armed and not go.value:
                go.value, end_s = 1, local_clock() + seconds
                client.command("start")
    return disarms


def from_outside(person, settings: dict, folder: Path, seconds: float) -> tuple[np.ndarray, int, int]:
    """The onsets of the bytes, how many pulses were commanded and not given, and the disarms."""
    picks = [at for at, name in enumerate(person.raw.ch_names) if is_site(name)]
    (folder / "cap.txt").write_text("\n".join(standard_name(person.raw.ch_names[at]) for at in picks))
    links = {"console.endpoint": common.free_endpoint(), "driver.endpoint": common.free_endpoint()}
    go, zero_s = SPAWN.RawValue("b"), SPAWN.RawValue("d")
    terminal, fired_s = SPAWN.RawArray("c", 512), SPAWN.RawArray("d", 1000)
    with ExitStack() as stack:
        start(stack, box, terminal, fired_s)
        stack.callback(lambda: (setattr(terminal, "value", b""), time.sleep(0.3)))  # lets it remove its terminals
        arguments = ["bridge", "neurone", "--port=0", "--name=outside", f"--montage={folder / 'cap.txt'}"]
        port = int(stack.enter_context(Child(arguments)).first_line().rpartition(":")[2])
        start(stack, send, port, 1e6 * person.raw.get_data(picks).T, go, zero_s)
        while not terminal.value:
            time.sleep(0.1)
        own = {"trigger.port": terminal.value.decode(), "intensity": INTENSITY, "confirm": "none"}
        arguments = ["driver", "ttl", "--endpoint", links["driver.endpoint"], "--set=limits.max_intensity=100"]
        state = {"CLOSEDLOOP_STATE": str(folder), "CLOSEDLOOP_EMULATED": "1"}
        stack.enter_context(Child([*arguments, *options(own)], state))
        live = settings | links | {"eeg.stream": "outside", "onset.source": "driver", "eeg.wait_s": 60}
        daemon = stack.enter_context(Child(["run", "mu-phase", "--out", str(folder / "session"), *options(live)]))
        disarms = operate(Client(*links.values()), daemon, go, seconds)
    trials = closedloop.load_session(folder / "session").trials
    onsets_s = np.array([at_s - zero_s.value for at_s in fired_s if at_s])
    return onsets_s[onsets_s < seconds], sum(not trial.given for trial in trials), disarms


def summarise(errors_deg: list[float]) -> dict[str, float]:
    sizes = np.abs(errors_deg)
    return {
        "error_deg": sizes.mean(),
        "standard_error_deg": sizes.std() / np.sqrt(len(sizes)),
        "bias_deg": np.degrees(np.angle(np.exp(1j * np.radians(errors_deg)).mean())),
        "pulses": len(sizes),
    }


def main() -> None:
    from phase import Person

    parser = common.parser(__doc__)
    parser.add_argument("--people", nargs="+", default=PEOPLE, help="of eegmat")
    parser.add_argument("--seconds", type=float, default=180, help="of each recording, calibration included")
    parser.add_argument("--calibration", type=float, default=60, help="in seconds")
    arguments = parser.parse_args()
    outside, replayed, late, disarms = [], [], 0, 0
    for path in common.recordings_of(tuple(arguments.people)):
        with tempfile.TemporaryDirectory() as folder:
            person = Person(path, Path(folder))
            if person.rate_hz != RATE_HZ:
                raise SystemExit(f"{path.name} is not sampled at {RATE_HZ} Hz")
            seconds = min(arguments.seconds, person.end_s)
            settings = {"phase.weights": person.weights, "phase.target_deg": TARGET_DEG, "stages.1.measure": []}
            settings |= {"calibration.duration_s": arguments.calibration, "target.intensity": INTENSITY}
            onsets_s, missed, stalls = from_outside(person, settings, Path(folder), seconds)
            outside += list(person.errors_deg(onsets_s, TARGET_DEG))
            late, disarms = late + missed, disarms + stalls
            config = closedloop.load_config("mu-phase", settings | {"simulation.block_s": 1 / RATE_HZ})
            trials = closedloop.replay(person.path, config).trials
            onsets_s = [trial.onset for trial in trials if trial.given and trial.onset < seconds]
            replayed += list(person.errors_deg(onsets_s, TARGET_DEG))
    rows = {"replay": summarise(replayed), "from outside": summarise(outside)}
    rows["from outside"] |= {
        "above_replay_deg": rows["from outside"]["error_deg"] - rows["replay"]["error_deg"],
        "late_percent": 100 * late / (late + len(outside)),
        "disarms": disarms,
    }
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
