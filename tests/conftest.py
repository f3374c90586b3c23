import os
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
