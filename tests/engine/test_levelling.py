import numpy as np

from brakebci.engine.levelling import levelled


def test_cells_of_any_level_and_spread_come_out_alike_and_emergencies_still_stand_out():
    cells = np.random.default_rng(0).standard_normal(8000).astype(np.float32)
    emergencies = np.arange(8000) % 400 >= 385
    cells[emergencies] += 6
    armed = np.arange(8000) >= 80
    out = levelled(cells, armed, 40)
    np.testing.assert_allclose(levelled(7 * cells + 30, armed, 40), out, atol=1e-4)
    assert 0.9 < out[armed & ~emergencies].std() < 1.1
    assert out[emergencies].mean() > 5
