"""A Magstim 200², BiStim² or Rapid²."""

from pylsl import local_clock

from simulators.emulators.terminal import TerminalEmulator

_KEEP_ALIVE_S = 1.0  # the manual asks for a message every 0.5 s


def _sealed(text: bytes) -> bytes:
    return text + bytes([255 - sum(text) % 256])


class MagstimEmulator(TerminalEmulator):
    def __init__(self, model: str = "200", unlock_code: str = "") -> None:
        super().__init__()
        self.driver_settings |= {"model": model, "unlock_code": unlock_code}
        self.intensity, self.second_power, self.single_pulse = 30.0, 0, True
        self.remote = False
        self._rapid, self._code = model == "rapid", unlock_code.encode() or b"@"
        self._buffer, self._heard_s = b"", 0.0

    def take(self, data: bytes) -> None:
        self._buffer += data
        while self._buffer:
            length = {b"@": 5, b"Q": len(self._code) + 2}.get(self._buffer[:1], 3)
            if len(self._buffer) < length:
                return
            text, self._buffer, self._heard_s = self._buffer[:length], self._buffer[length:], local_clock()
            self.say(self._answer(text[:1], text[1:-1]) if text == _sealed(text[:-1]) else _sealed(text[:1] + b"?"))

    def tick(self) -> None:
        if local_clock() > self._heard_s + _KEEP_ALIVE_S:
            self.enabled = self.remote = False
            self._buffer = b""

    def turn_knob(self) -> None:
        """Its knob is locked under remote control, which its stop button ends."""
        self.enabled = self.remote = False
        super().turn_knob()

    def _answer(self, letter: bytes, data: bytes) -> bytes:
        if letter not in (b"Q", b"R", b"@", b"E", b"F", b"\\" if self._rapid else b"J"):
            return b"?"
        if letter in b"@E" and data != b"A" and not self.remote:
            return _sealed(letter + b"S")
        if complaint := self._obey(letter, data):
            return _sealed(letter + complaint)
        bits = (
            not self.enabled,
            self.enabled and not self.is_charged,
            self.is_charged,
            True,
            False,
            False,
            False,
            self.remote,
        )
        power = b"%03d" % self.intensity
        extras = {
            b"J": power + b"%03d000" % self.second_power,
            b"F": b"%03d000" % (10 * self.temperature_c),
            b"\\": bytes([0x30 | self.single_pulse << 3]) + power + b"0000" + b"00001" + b"0000" + b"0010",
        }
        return _sealed(letter + bytes([sum(bit << place for place, bit in enumerate(bits))]) + extras.get(letter, b""))

    def _obey(self, letter: bytes, data: bytes) -> bytes:
        if letter == b"Q" and data != self._code:
            return b"?"
        if letter in b"QR":
            self.remote = letter == b"Q"
        elif letter == b"@":
            return self._set_power(data)
        elif letter == b"E" and data == b"H":
            return b"" if self.discharge() or "dud" in self.faults else b"S"
        elif letter == b"E":
            self.enabled, self._charged_s = data == b"B", local_clock() + 1.0
        return b""

    def _set_power(self, data: bytes) -> bytes:
        if not data.isdigit() or int(data) > 100 or "stubborn" in self.faults:
            return b"?"
        change, self.intensity = int(data) - self.intensity, int(data)
        self._charged_s = max(self._charged_s, local_clock() + max(0.01 * change, -0.1 * change))
        return b""
