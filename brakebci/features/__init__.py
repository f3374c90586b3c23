"""Entropy, synchrony and graph measures of EEG windows, as single-threaded Numba kernels."""

from brakebci.features._cross_sample_entropy import cross_sample_entropy
from brakebci.features._fuzzy_entropy import fuzzy_entropy
from brakebci.features._k_order_importance import k_order_importance
from brakebci.features._phase_locking import phase_locking

__all__ = ["cross_sample_entropy", "fuzzy_entropy", "k_order_importance", "phase_locking"]
