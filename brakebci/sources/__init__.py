"""Live signals: one module per kind of source, imported only when it is used."""

import importlib

from brakebci.config import Config
from brakebci.errors import InputError, listing, suggestion
from brakebci.sources.base import Source

_SCHEMES = ("lsl", "brainflow")


def parse_source(uri: str) -> tuple[str, str]:
    """Split a source into its scheme and its address."""
    scheme, colon, address = uri.partition(":")
    if not colon or scheme.lower() not in _SCHEMES:
        raise InputError(
            f"Unknown source {uri!r}.{suggestion(scheme, _SCHEMES) if colon else ''} "
            f"Write it like lsl:NAME or brainflow:synthetic; the kinds are {listing(_SCHEMES)}."
        )
    return scheme.lower(), address


def open_source(config: Config) -> Source:
    """Try once to connect, raising `SourceAbsentError` if it is worth trying again."""
    scheme, address = parse_source(config.source)
    source: Source = importlib.import_module(f"{__name__}.{scheme}").connect(address, config)
    return source
