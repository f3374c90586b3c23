"""Starting and stopping the daemon. It binds first, so a taken port is reported at once and `starting` is heard."""

import gc
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from types import FrameType

from brakebci.config import Config
from brakebci.loopback import check_lsl
from brakebci.protocol import STATUS_PERIOD_S, Status
from brakebci.service.publisher import Publisher
from brakebci.sources import parse_source

_log = logging.getLogger(__name__)


class _StopSignals:
    """Ctrl-C and SIGTERM cut loading short. Once the loop runs they only ask it to stop, so that it stops in order."""

    def __init__(self) -> None:
        self.received = False
        self.loading = True
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._handle)

    def _handle(self, _number: int, _frame: FrameType | None) -> None:
        interrupt, self.received = self.loading and not self.received, True
        if interrupt:
            raise KeyboardInterrupt


@contextmanager
def _announcing_start(publisher: Publisher) -> Iterator[None]:
    """Lend the socket to a thread while this one is busy loading."""
    done = threading.Event()

    def announce() -> None:
        while not done.wait(STATUS_PERIOD_S):
            publisher.send(Status("starting", [], False, None, [], 0))

    thread = threading.Thread(target=announce, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def serve(config: Config) -> None:
    """Run the daemon until Ctrl-C or SIGTERM."""
    parse_source(config.source)
    check_lsl(config.lsl.peers)
    with closing(Publisher(config.bind)) as publisher:
        signals = _StopSignals()
        try:
            with _announcing_start(publisher):
                from brakebci.engine.compiling import warm_kernels
                from brakebci.engine.model import load_model
                from brakebci.service.daemon import Daemon
                from brakebci.service.starter import starter_models

                model = None if config.model is None else load_model(Path(config.model))
                daemon = Daemon(config, publisher, model, [] if model else starter_models())
                _log.info(
                    "Publishing on %s. Preparing the kernels, which takes longer the first time.", publisher.endpoint
                )
                warm_kernels()
                signals.loading = False
        except BaseException:
            # An interrupt inside an import or the compiler can surface as any error.
            if not signals.received:
                raise
            publisher.send(Status("stopping", [], False, None, [], 0))
            return
        # What is loaded stays for good, so the collector need not walk it, which takes tens of milliseconds.
        gc.freeze()
        daemon.run(lambda: signals.received)
    _log.info("Stopped.")
