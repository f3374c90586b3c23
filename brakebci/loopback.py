"""Keep LSL on this machine: liblsl multicasts unless it is configured before its first call."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from brakebci.errors import InputError

_HOST = re.compile(r"[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?")
_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{{peers}}}
"""


def lsl_config(peers: Sequence[str] = ()) -> str:
    """Return liblsl's configuration for this machine and the named peers."""
    for peer in peers:
        # liblsl only logs a bad value, then goes on with its multicast defaults.
        if not _HOST.fullmatch(peer):
            raise InputError(f"LSL peer {peer!r} is no host name or IPv4 address. Write it like 192.168.1.20.")
    return _CONFIG.format(peers=", ".join(["127.0.0.1", *peers]))


def configure_lsl(peers: Sequence[str] = ()) -> None:
    """Configure liblsl; call it in each process before any other LSL call. A user's `LSLAPICFG` wins."""
    own_file = os.environ.get("LSLAPICFG")
    if own_file and not Path(own_file).is_file():
        raise InputError(f"LSLAPICFG names {own_file}, which is no file. Correct the variable or unset it.")
    import pylsl

    if not own_file:
        pylsl.set_config_content(lsl_config(peers))
    with _stderr_muted():
        pylsl.protocol_version()  # Loads the configuration now, which liblsl announces with a banner.


@contextmanager
def _stderr_muted() -> Iterator[None]:
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as null:
            os.dup2(null.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
