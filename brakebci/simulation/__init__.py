"""A simulated driver whose braking is as hard to detect as that of Haufe et al. 2011."""

from brakebci.simulation.drive import simulate_drive
from brakebci.simulation.montages import MONTAGES, Montage

__all__ = ["MONTAGES", "Montage", "simulate_drive"]
