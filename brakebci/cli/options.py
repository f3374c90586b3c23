"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated

import typer

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
StreamOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The signal stream of an XDF file that has several.")
]
UnitOption = Annotated[
    str | None, typer.Option(metavar="V|mV|uV", help="The unit of the stored values, if the file declares a wrong one.")
]
ForceOption = Annotated[bool, typer.Option("--force", help="Overwrite the output file if it exists.")]
RecordingArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="XDF, EDF, BDF, FIF, BrainVision, EEGLAB, CNT, CURRY or MAT.")
]
RecordingsArgument = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Recordings, in any format that is read.")
]
ModelOption = Annotated[Path, typer.Option(metavar="M.onnx", help="A model from `brakebci calibrate`.")]
StimulusOption = Annotated[list[str] | None, typer.Option(metavar="A,B", help="The markers of the brake light.")]
ResponseOption = Annotated[list[str] | None, typer.Option(metavar="A,B", help="The markers of the pedal press.")]
PedalOption = Annotated[
    str | None, typer.Option(metavar="CH", help="Take the responses from this brake-pedal channel.")
]
TriggerOption = Annotated[str | None, typer.Option(metavar="CH", help="Take this channel's steps as markers.")]


def split_names(values: list[str] | None) -> tuple[str, ...]:
    """Split an option's values at commas. A comma that belongs to a name is written with a backslash before it."""
    parts = [part for value in values or [] for part in re.split(r"(?<!\\),", value)]
    return tuple(part.strip().replace("\\,", ",") for part in parts if part.strip())
