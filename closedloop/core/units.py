"""Voltage units as amplifiers spell them."""

_MICROVOLTS_PER = {
    1e6: ("v", "volt", "volts", "0"),
    1e3: ("mv", "millivolt", "millivolts", "-3"),
    1.0: ("uv", "µv", "μv", "âµv", "î¼v", "\x83êv", "microvolt", "microvolts", "-6"),
    1e-3: ("nv", "nanovolt", "nanovolts", "-9"),
}


def microvolts_per(unit: str) -> float | None:
    """None if it is not known. The odd spellings are a mu in another encoding, read as Latin-1."""
    spelling = unit.strip().lower()
    return next((factor for factor, spellings in _MICROVOLTS_PER.items() if spelling in spellings), None)
