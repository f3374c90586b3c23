"""The detection methods. Each is one module here, named like the method, that defines `METHOD`."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

from brakebci.engine.settings import Band, QuorumSettings
from brakebci.errors import InputError, listing, suggestion
from brakebci.signals import Float32Array
from brakebci.training.frames import Frames
from brakebci.training.graph import Graph


@dataclass(frozen=True)
class Request:
    """What to fit for. `catch_late` says that an alarm after the pedal is worth some of the false alarms."""

    seed: int
    quorum: QuorumSettings
    catch_late: bool = False


@dataclass(frozen=True)
class Fit:
    """A fitted graph, and what fits like it gave for time that they had not seen.

    Attributes
    ----------
    held_out_cells
        One series per row of the graph's cells.
    ablation
        For each form of the method that was tried, the held-out share caught, averaged over false-alarm rates.
    kept
        Which of those forms the graph is.
    """

    graph: Graph
    window_frames: int
    held_out_cells: list[Float32Array]
    reads_networks: bool = False
    ablation: dict[str, float] = field(default_factory=dict)
    kept: str = ""


@dataclass(frozen=True)
class Method:
    """A method's conditioning, its default quorums without and with the leg, and how it is fitted."""

    band: Band
    quorum: QuorumSettings
    fused_quorum: QuorumSettings
    needs_networks: bool
    fit: Callable[[Frames, Request], Fit]


def find_method(name: str) -> Method:
    names = [module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__)]
    if name not in names:
        raise InputError(f"There is no method {name!r}.{suggestion(name, names)} The methods are {listing(names)}.")
    method: Method = importlib.import_module(f"{__name__}.{name.replace('-', '_')}").METHOD
    return method
