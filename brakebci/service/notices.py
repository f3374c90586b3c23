"""What the acquisition process tells the daemon: one JSON line each. An empty line only says that a hop is ready."""

from msgspec import Struct

from brakebci.signals import Layout


class Absent(Struct, tag=True):
    """The source is not there yet, or is gone."""

    message: str


class Refused(Struct, tag=True):
    """The source is there, but cannot be used as configured."""

    message: str


class Connected(Struct, tag=True):
    layout: Layout
    capacity: int


class Remark(Struct, tag=True):
    """A warning for the log."""

    message: str


Notice = Absent | Refused | Connected | Remark
