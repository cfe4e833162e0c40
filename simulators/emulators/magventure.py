"""A MagVenture X100 in standard mode with biphasic pulses."""

from simulators.emulators.terminal import TerminalEmulator

_POLYNOMIAL = 0b100110001  # x⁸ + x⁵ + x⁴ + 1


def _mirrored(byte: int) -> int:
    return int(f"{byte:08b}"[::-1], 2)


def checksum(payload: bytes) -> int:
    """CRC-8/Maxim, by long division."""
    remainder = int.from_bytes(bytes(map(_mirrored, payload))) << 8
    while remainder.bit_length() > 8:
        remainder ^= _POLYNOMIAL << (remainder.bit_length() - 9)
    return _mirrored(remainder)


class MagVentureEmulator(TerminalEmulator):
    def __init__(self) -> None:
        super().__init__()
        self.mode, self.waveform, self.model = 0, 1, 1
        self.hung = False
        """After a malformed frame, as the real one may be."""
        self._buffer = b""

    def take(self, data: bytes) -> None:
        self._buffer += data
        while not self.hung and len(self._buffer) > 1 and len(self._buffer) >= (length := self._buffer[1] + 4):
            frame, self._buffer = self._buffer[:length], self._buffer[length:]
            self.hung = (frame[0], frame[-2], frame[-1]) != (0xFE, checksum(frame[2:-2]), 0xFF)
            if not self.hung:
                self._obey(list(frame[2:-2]))

    def discharge(self) -> bool:
        if fired := super().discharge():
            self._send(2, max(1, round(1.5 * self.intensity)), 0, self._flags)
            self._send(3, self.temperature_c, 60, self._flags)
        return fired

    def turn_knob(self) -> None:
        super().turn_knob()
        self._send(1, round(self.intensity), 0, self._flags)

    @property
    def _flags(self) -> int:
        return self.mode | self.waveform << 2 | self.enabled << 4 | self.model << 5

    def _obey(self, payload: list[int]) -> None:
        match payload:
            case [0]:
                self._send(0, self._flags, 0, 3, 9, self.temperature_c, 60, round(self.intensity), 0)
            case [1, percent]:
                self.intensity = self.intensity if "stubborn" in self.faults or percent > 100 else percent
                self._send(1, round(self.intensity), 0, self._flags)
            case [2, enabled]:
                self.enabled = bool(enabled)
                self._send(2, 0, 0, self._flags)
            case [3, 1]:
                self.discharge()

    def _send(self, *payload: int) -> None:
        self.say(bytes([0xFE, len(payload), *payload, checksum(bytes(payload)), 0xFF]))
