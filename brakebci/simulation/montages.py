"""The caps and amplifiers that can be simulated."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Montage:
    """EEG channels, their default rate, the sites whose mean is the reference, and the mains frequency."""

    channels: tuple[str, ...]
    sfreq_hz: float
    reference: tuple[str, ...]
    mains_hz: float


def _labels(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_CYTON = _labels("Fp1 Fp2 C3 C4 P7 P8 O1 O2")
_FRONT_TO_CENTRE = _labels(
    "AF3 AF4 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 C4 C6 T8"
)
_CENTRO_PARIETAL = _labels("TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8")
_PARIETAL = _labels("P7 P5 P3 P1 Pz P2 P4 P6 P8")
_QUIK_CAP = (
    *("Fp1", "Fpz", "Fp2", *_FRONT_TO_CENTRE, "M1", *_CENTRO_PARIETAL, "M2", *_PARIETAL),
    *_labels("PO7 PO5 PO3 POz PO4 PO6 PO8 CB1 O1 Oz O2 CB2"),
)
_HAUFE = (
    *("Fp1", "Fp2", *_FRONT_TO_CENTRE, *_CENTRO_PARIETAL, "P9", *_PARIETAL, "P10"),
    *_labels("PO7 PO3 POz PO4 PO8 O1 Oz O2"),
)
_DENSE = _HAUFE + _labels(
    "Fpz AF7 AFz AF8 F9 F10 FT9 FT10 TP9 TP10 PO9 PO10 I1 Iz I2 AFp1 AFp2 AFF5h AFF1h AFF2h AFF6h "
    "FFT7h FFC5h FFC3h FFC1h FFC2h FFC4h FFC6h FFT8h FTT9h FTT7h FCC5h FCC3h FCC1h FCC2h FCC4h FCC6h FTT8h FTT10h "
    "TTP7h CCP5h CCP3h CCP1h CCP2h CCP4h CCP6h TTP8h TPP9h TPP7h CPP5h CPP3h CPP1h CPP2h CPP4h CPP6h TPP8h TPP10h "
    "PPO9h PPO5h PPO1h PPO2h PPO6h PPO10h POO9h POO1 POO2 POO10h OI1h OI2h"
)

MONTAGES = {
    "cyton": Montage(_CYTON, 250.0, ("A1",), 60.0),
    "cyton-daisy": Montage(_CYTON + _labels("F7 F8 F3 F4 T7 T8 P3 P4"), 125.0, ("A1",), 60.0),
    "bioradio": Montage(_labels("F3 F4 C3 C4 Cz P3 P4"), 500.0, ("M1",), 60.0),
    # The Quik-Cap has its own reference electrode, between Cz and CPz.
    "neuroscan": Montage(_QUIK_CAP, 1000.0, ("CCPz",), 50.0),
    "midline": Montage(_labels("Fz C3 Cz C4 Pz PO7 Oz PO8"), 250.0, ("M1", "M2"), 50.0),
    "haufe": Montage(_HAUFE, 200.0, ("nose",), 50.0),
    "dense": Montage(_DENSE, 1000.0, ("M1", "M2"), 50.0),
}
