import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from brakebci.loopback import configure_lsl

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"

# Neither this process nor those it starts may take a developer's wider LSL settings.
os.environ.pop("LSLAPICFG", None)
configure_lsl()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def cue_model(shared_data, tmp_path_factory):
    """A model of real EEG: the cue task's runs 3 to 8, calibrated by the real command."""
    path = tmp_path_factory.mktemp("models") / "cue.onnx"
    runs = [shared_data / "cue-task" / f"S001R{number:02d}.edf" for number in range(3, 9)]
    command = [sys.executable, "-m", "brakebci", "calibrate", *runs, "--stimulus", "T1,T2", "--out", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return path
