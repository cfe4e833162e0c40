"""Voltage units as amplifiers spell them."""

_MICROVOLTS_PER = {
    1e6: ("v", "volt", "volts", "0"),
    1e3: ("mv", "millivolt", "millivolts", "-3"),
    1.0: ("uv", "µv", "μv", "microvolt", "microvolts", "-6"),
    1e-3: ("nv", "nanovolt", "nanovolts", "-9"),
}


def microvolts_per(unit: str) -> float:
    """An unknown unit counts as microvolts; the calibration refuses an implausible scale."""
    spelling = unit.strip().lower()
    return next((factor for factor, spellings in _MICROVOLTS_PER.items() if spelling in spellings), 1.0)
