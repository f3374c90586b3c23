"""Recordings on disk: one module per format or job."""

from brakebci.recordings.reading import check_readable, read_recording
from brakebci.recordings.writing import check_writable, write_recording

__all__ = ["check_readable", "check_writable", "read_recording", "write_recording"]
