"""Senders with the habits of real amplifiers' LSL apps: `python -m tests.amplifier_apps KIND NAME`.

Channel 5 of each holds a 10 Hz sine of 20 µV, and a trigger with the code 8 comes once a second.
"""

import sys
import time

import numpy as np
import pylsl

from simulators.background import CAP

SITES = CAP[::2]
NUMBERED = [f"Ch{number}" for number in range(1, 33)]
BANKED = [f"A{number}" for number in range(1, 33)]
# Its labels, its rate, the samples of a block, and the resting level of its trigger channel.
APPS = {
    "brainamp": ([*SITES, "triggerStream"], 1000, 32, -1),
    "actichamp": ([*SITES, "AUX_1", "Markers", "SampleCounter"], 1000, 10, -1),
    "liveamp": ([*SITES, "ACC_X", "ACC_Y", "ACC_Z", "DeviceTrigger"], 500, 50, -1),
    "biosemi": (["Trig1", *BANKED, "EX1", "EX2"], 2048, 27, -8191999),
    "eego": (NUMBERED, 500, 10, 0),
    "openbci": ([""] * 8, 125, 5, 0),
}


def block_of(kind, first, rng):
    labels, rate_hz, size, idle = APPS[kind]
    index = first + np.arange(size)
    block, offset = rng.normal(0, 3, (size, len(labels))), int(kind == "biosemi")
    block[:, offset + 4] += 20 * np.sin(2 * np.pi * 10 * index / rate_hz)
    block = 1e-6 * block if kind == "eego" else block + offset * np.linspace(-2e4, 2e4, len(labels))
    held = index % rate_hz < rate_hz / 20
    for column, label in enumerate(labels):
        if label in ("triggerStream", "Markers", "DeviceTrigger", "Trig1"):
            block[:, column] = np.where(held, 8 + idle * offset, idle)
        elif label == "SampleCounter":
            block[:, column] = 2**24 + index
    return block.astype(np.float32), held.any()


def send(kind, name):
    labels, rate_hz, size, _ = APPS[kind]
    info = pylsl.StreamInfo(name, "EEG", len(labels), rate_hz, "float32", name)
    channels = info.desc().append_child("channels")
    for label in filter(None, labels):
        channel = channels.append_child("channel")
        for key, value in {"label": label, "type": "EEG", "unit": "microvolts", "scalingfactor": "0.1"}.items():
            channel.append_child_value(key, value)
    outlet, rng = pylsl.StreamOutlet(info), np.random.default_rng(0)
    markers = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"{name}-markers"))
    start_s, burst = pylsl.local_clock(), 3 if kind == "openbci" else 1
    for number in range(600 * rate_hz // size):
        due_s = start_s + (number // burst + 1) * burst * size / rate_hz
        time.sleep(max(0, due_s - pylsl.local_clock()))
        block, held = block_of(kind, number * size, rng)
        outlet.push_chunk(block, due_s)
        if held and kind == "eego":
            markers.push_sample(["8"], due_s)


if __name__ == "__main__":
    send(*sys.argv[1:])
