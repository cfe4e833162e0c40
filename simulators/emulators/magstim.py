"""A Magstim 200², BiStim² or Rapid²."""

from pylsl import local_clock

from closedloop.core.target import Target
from simulators.emulators.terminal import TerminalEmulator

_KEEP_ALIVE_S = 1.0  # the manual asks for a message every 0.5 s
_TOGETHER = 1.13  # both units of a BiStim² at once, against one


def _sealed(text: bytes) -> bytes:
    return text + bytes([255 - sum(text) % 256])


class MagstimEmulator(TerminalEmulator):
    """Its attributes are its panel."""

    idle_s = 60.0
    """Armed for this long without a pulse, it disarms itself."""

    def __init__(self, model: str = "200", unlock_code: str = "") -> None:
        super().__init__()
        self.driver_settings |= {"model": model, "unlock_code": unlock_code}
        self.intensity, self.second_power, self.single_pulse = 30.0, 0, True
        self.interval_ms: float = 10 if model == "bistim" else 0
        self.high_resolution = False
        """The interval is then sent and told in 0.1 ms."""
        self.recharge_s = {"bistim": 4.0, "rapid": 1.0}.get(model, self.recharge_s)
        self.remote, self.switch_held = False, True
        self.tells_mode = False
        """Whether it knows `X@`, which only one source describes."""
        self._bistim, self._used_s = model == "bistim", 0.0
        self._rapid, self._code = model == "rapid", unlock_code.encode() or b"@"
        self._buffer, self._heard_s = b"", 0.0

    def take(self, data: bytes) -> None:
        self._buffer += data
        while self._buffer:
            length = {b"@": 5, b"A": 5, b"C": 5, b"Q": len(self._code) + 2}.get(self._buffer[:1], 3)
            if len(self._buffer) < length:
                return
            text, self._buffer, self._heard_s = self._buffer[:length], self._buffer[length:], local_clock()
            self.say(self._answer(text[:1], text[1:-1]) if text == _sealed(text[:-1]) else _sealed(text[:1] + b"?"))

    def discharge(self) -> bool:
        if not (self.switch_held and super().discharge()):
            return False
        self._used_s = self.fired[-1][0]
        if self._bistim and not self.interval_ms:
            self.fired[-1] = (self._used_s, Target(intensity=_TOGETHER * self.intensity))
        elif self._bistim and self.second_power:
            self.fired.append((self._used_s + self.interval_ms / 1000, Target(intensity=self.second_power)))
        return True

    def tick(self) -> None:
        if local_clock() > self._used_s + self.idle_s:
            self.enabled = False
        if local_clock() > self._heard_s + _KEEP_ALIVE_S:
            self.enabled = self.remote = False
            self._buffer = b""

    def turn_knob(self) -> None:
        """Its knob is locked under remote control, which its stop button ends."""
        self.enabled = self.remote = False
        super().turn_knob()

    def _answer(self, letter: bytes, data: bytes) -> bytes:
        own = (b"\\" if self._rapid else b"J") + b"X" * self.tells_mode + b"ACYZ" * self._bistim
        if letter not in b"QR@EF" + own:
            return b"?"
        if letter in b"@EACYZ" and data != b"A" and not self.remote:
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
            b"J": power + b"%03d%03d" % (self.second_power, round(self.interval_ms * self._counts_per_ms)),
            b"X": b"0" if not self._bistim else b"2" if self.interval_ms else b"1",
            b"F": b"%03d000" % (10 * self.temperature_c),
            b"\\": bytes([0x10 | self.switch_held << 5 | self.single_pulse << 3])
            + power
            + b"0000"
            + b"00001"
            + b"0000"
            + b"0010",
        }
        return _sealed(letter + bytes([sum(bit << place for place, bit in enumerate(bits))]) + extras.get(letter, b""))

    def _obey(self, letter: bytes, data: bytes) -> bytes:
        if letter == b"Q" and data != self._code:
            return b"?"
        if letter in b"QR":
            self.remote = letter == b"Q"
        elif letter in b"@A":
            return self._set_power(data, "intensity" if letter == b"@" else "second_power")
        elif letter in b"CYZ":
            return self._set_interval(letter, data)
        elif letter == b"E" and data == b"H":
            return b"" if self.discharge() or "dud" in self.faults else b"S"
        elif letter == b"E" and data == b"B" and self.enabled:
            return b"S"
        elif letter == b"E":
            self.enabled, self._charged_s, self._used_s = data == b"B", local_clock() + 1.0, local_clock()
        return b""

    @property
    def _counts_per_ms(self) -> int:
        return 10 if self.high_resolution else 1

    def _set_interval(self, letter: bytes, data: bytes) -> bytes:
        if letter == b"C":
            if not data.isdigit():
                return b"?"
            self.interval_ms = int(data) / self._counts_per_ms
        elif self.enabled:
            return b"S"
        else:
            self.high_resolution, self.interval_ms = (True, 1) if letter == b"Y" else (False, 10)
        return b""

    def _set_power(self, data: bytes, name: str) -> bytes:
        if not data.isdigit() or int(data) > 100 or "stubborn" in self.faults:
            return b"?"
        change = int(data) - getattr(self, name)
        setattr(self, name, int(data))
        self._charged_s = max(self._charged_s, local_clock() + max(0.01 * change, -0.1 * change))
        return b""
