"""What the daemon and its acquisition process tell each other.

The order goes out once. Notices come back as one JSON line each; an empty line only says that a hop is ready.
"""

from msgspec import Struct

from brakebci.config import Config
from brakebci.signals import Layout


class Order(Struct):
    """What to acquire. `leg_channels` are those that the model may want from the pedal stream."""

    config: Config
    leg_channels: list[str]


class Absent(Struct, tag=True):
    """The source is not there yet, or is gone."""

    message: str


class Refused(Struct, tag=True):
    """The source is there, but cannot be used as configured."""

    message: str


class Connected(Struct, tag=True):
    """The ring is ready. `from_pedals` names those of its channels that come from the pedal stream."""

    layout: Layout
    capacity: int
    from_pedals: list[str]


class Remark(Struct, tag=True):
    """A warning for the log."""

    message: str


Notice = Absent | Refused | Connected | Remark
