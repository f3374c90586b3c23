"""`brakebci run`: the daemon."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    config: Annotated[
        Path | None, typer.Option(metavar="F.toml", help="Settings; the options here override it.")
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(metavar="URI", help="lsl:NAME or brainflow:BOARD. Default: the only LSL stream of type EEG."),
    ] = None,
    model: Annotated[
        str | None, typer.Option(metavar="M.onnx", help="Default: the starter model that fits the source.")
    ] = None,
    bind: Annotated[str | None, typer.Option(metavar="ENDPOINT", help="Default: tcp://127.0.0.1:5556.")] = None,
) -> None:
    """Run the daemon: EEG in, brake intent out over ZeroMQ."""
    from msgspec.structs import replace

    from brakebci.config import Config, load_config
    from brakebci.service.startup import serve

    given = {key: value for key, value in {"source": source, "model": model, "bind": bind}.items() if value is not None}
    serve(replace(load_config(config) if config else Config(), **given))
