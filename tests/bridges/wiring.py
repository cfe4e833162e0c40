"""An emulator wired to a relay in virtual time."""

import numpy as np

from closedloop.bridges.relay import Relay

SITES = (
    "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO9 O1 Oz O2 PO10 TP9 TP10"
)


def montage(folder, count):
    (path := folder / "cap.txt").write_text("\n".join(SITES.split()[:count]))
    return str(path)


def noise(samples, channels, sd_uv=20):
    return np.random.default_rng(0).normal(0, sd_uv, (samples, channels)).astype(np.float32)


class Wire:
    """The relay's sink, and with `send` the emulator's socket."""

    def __init__(self, decoder):
        self.relay, self.now_s = Relay(decoder, self), 1000.0
        self.layouts, self.marks, self.blocks, self.is_open = [], [], [], False

    def send(self, datagram):
        self.relay.take(datagram, self.now_s)

    def play(self, emulator, samples, rate_hz, size=5, bits=None):
        """Each packet arrives at the moment of its last sample."""
        for start in range(0, len(samples), size):
            self.now_s += size / rate_hz
            emulator.push(samples[start : start + size], None if bits is None else bits[start : start + size])

    def open(self, layout):
        self.layouts.append(layout)
        self.blocks, self.is_open = [], True

    def push(self, values, stamp_s):
        self.blocks.append((values, stamp_s - np.arange(len(values))[::-1] / self.stream.rate_hz))

    def mark(self, text, stamp_s):
        self.marks.append((text, stamp_s))

    def close(self):
        self.is_open = False

    @property
    def stream(self):
        return self.layouts[-1].stream

    @property
    def values(self):
        return np.concatenate([values for values, _ in self.blocks])

    @property
    def stamps_s(self):
        return np.concatenate([stamps_s for _, stamps_s in self.blocks])

    def troubles(self):
        counts = self.relay.counts()
        names = ("gaps", "lost_samples", "repeated", "late", "malformed")
        return {name: getattr(counts, name) for name in names if getattr(counts, name)}
