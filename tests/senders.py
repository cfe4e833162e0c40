"""An amplifier app in a process of its own: `python -m tests.senders NAME RATE LABEL...`."""

import os
import sys
import time

import numpy as np
import pylsl


def send(name, rate_hz, labels):
    info = pylsl.StreamInfo(name, "EEG", len(labels), rate_hz, "float32", str(os.getpid()))
    info.set_channel_labels(labels)
    outlet, rng, size = pylsl.StreamOutlet(info), np.random.default_rng(0), round(rate_hz / 50)
    print("sending", flush=True)
    start_s = pylsl.local_clock()
    for number in range(50 * 600):
        time.sleep(max(0, start_s + number / 50 - pylsl.local_clock()))
        outlet.push_chunk(rng.normal(0, 5, (size, len(labels))).astype(np.float32), start_s + number / 50)


if __name__ == "__main__":
    send(sys.argv[1], float(sys.argv[2]), sys.argv[3:])
