"""Brake intent from a driver's EEG. The public modules are `brakebci.client` and `brakebci.features`."""

__version__ = "0.1.0"
