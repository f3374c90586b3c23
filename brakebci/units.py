"""Units as streams and files spell them."""

import re

_MICROVOLTS_PER_PREFIX = {
    "": 1e6,
    "m": 1e3,
    "milli": 1e3,
    "u": 1.0,
    "μ": 1.0,
    "mu": 1.0,
    "micro": 1.0,
    "n": 1e-3,
    "nano": 1e-3,
}
_VOLTAGE = re.compile(r"([a-zμ]*?)[ _-]?(?:v|volts?)")
_POWER_OF_TEN = re.compile(r"0|-\d")


def microvolts_per(unit: str) -> float | None:
    """Return the microvolts in one `unit`, or None if it names no voltage.

    LSL allows a power of ten of a volt as the unit: `-6` is microvolts.
    """
    text = unit.strip().casefold()
    if _POWER_OF_TEN.fullmatch(text):
        return 10.0 ** (int(text) + 6)
    voltage = _VOLTAGE.fullmatch(text)
    return _MICROVOLTS_PER_PREFIX.get(voltage[1]) if voltage else None
