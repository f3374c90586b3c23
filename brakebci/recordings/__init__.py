"""Recordings on disk: one module per format or job."""

from brakebci.recordings.reading import read_recording

__all__ = ["read_recording"]
