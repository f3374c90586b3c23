import math

import numpy as np

from brakebci.engine.detector import Decision
from brakebci.evaluation.trials import vote_on_trials


def test_the_cells_within_the_span_vote_against_their_own_threshold():
    cells = [9, 2, 0, 2, 9, 9, math.nan, math.nan, 2, 9]
    made = [Decision(0, i / 10, cell, cell, 1.0, False, False) for i, cell in enumerate(cells)]
    votes = list(vote_on_trials(made, np.array([0.0, 0.5, 7.0]), (0.1, 0.3)))
    assert votes == [(True, 2, 3), (False, 1, 3), (False, 0, 0)]
