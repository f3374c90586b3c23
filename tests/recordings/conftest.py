import logging

import numpy as np
import pytest


@pytest.fixture
def warned(caplog):
    """A function that returns the package's warnings so far."""
    return lambda: [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING and "brakebci" in r.name]


@pytest.fixture
def eeg_uv():
    """1000 samples of three channels, smooth as EEG is."""
    noise = np.random.default_rng(0).normal(0, 60, (1007, 3))
    return np.lib.stride_tricks.sliding_window_view(noise, 8, axis=0).mean(axis=-1).astype(np.float32)
