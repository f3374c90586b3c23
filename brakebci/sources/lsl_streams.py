"""Finding an LSL stream, and reading what it says of itself."""

from collections.abc import Callable

import pylsl  # Importing makes no LSL call.

from brakebci.errors import listing
from brakebci.sources.base import SourceAbsentError
from brakebci.text import decode_text

# Outlets on one machine answer up to half a second apart, and all must be seen to notice twins.
_RESOLVE_S = 1.0
_ELSEWHERE = "LSL looks only on this machine; for another, list it under [lsl] peers in the config or set LSLAPICFG."


def find_eeg(address: str) -> pylsl.StreamInfo:
    """Return the sampled stream with this name or source id, or without an address the only one of type EEG."""
    streams = pylsl.resolve_streams(_RESOLVE_S)
    sampled = [info for info in streams if info.nominal_srate() > 0 and _is_numeric(info)]
    named = [info for info in sampled if address and _is_called(info, address)]
    # Some programs give their EEG and their accelerometer one name.
    found = [info for info in (named if address else sampled) if text(info.type).casefold() == "eeg"] or named
    absence = f"No sampled LSL stream is named {address!r}" if address else "There is no LSL stream of type EEG"
    return _only(found, streams, absence)


def find_numeric(address: str) -> pylsl.StreamInfo:
    """Return the stream of numbers with this name or source id, whatever its rate."""
    streams = pylsl.resolve_streams(_RESOLVE_S)
    found = [info for info in streams if _is_numeric(info) and _is_called(info, address)]
    return _only(found, streams, f"No numeric LSL stream is named {address!r}")


def describe(info: pylsl.StreamInfo) -> str:
    return (
        f"{text(info.name)!r} ({text(info.type)!r}, {info.channel_count()} channels, {info.nominal_srate():g} Hz, "
        f"host {text(info.hostname)!r}, source id {text(info.source_id)!r})"
    )


def channel_fields(info: pylsl.StreamInfo, *keys: str) -> list[str]:
    """Return one field of every channel. pylsl's own getters print to stdout, and know only `label`."""
    values: list[str] = []
    node = info.desc().child("channels").child("channel")
    while not node.empty() and len(values) < info.channel_count():
        values.append(next(filter(None, [text(node.child_value, key) for key in keys]), ""))
        node = node.next_sibling("channel")
    return values + [""] * (info.channel_count() - len(values))


def text(getter: Callable[..., str], *arguments: str) -> str:
    """Call one of pylsl's getters. They insist on UTF-8, but a Windows sender may spell µV in its code page."""
    try:
        return getter(*arguments)
    except UnicodeDecodeError as error:
        return decode_text(error.object)


def _is_numeric(info: pylsl.StreamInfo) -> bool:
    return info.channel_count() > 0 and info.channel_format() not in (pylsl.cf_string, pylsl.cf_undefined)


def _is_called(info: pylsl.StreamInfo, address: str) -> bool:
    return address in (text(info.name), text(info.source_id))


def _only(found: list[pylsl.StreamInfo], in_sight: list[pylsl.StreamInfo], absence: str) -> pylsl.StreamInfo:
    if len(found) == 1:
        return found[0]
    if found:
        raise SourceAbsentError(
            f"Several LSL streams fit: {listing(sorted(map(describe, found)))}. "
            "Choose one by its name or source id, as in lsl:ID, or stop the others."
        )
    raise SourceAbsentError(f"{absence}. Streams in sight: {listing(sorted(map(describe, in_sight)))}. {_ELSEWHERE}")
