"""A transfer that lasts as long as a test needs it, so that no event can come too late."""

import contextlib
import os
import threading
from subprocess import PIPE

_BLOCK_BYTES = 50_000
_LEAD_BYTES = 300_000  # a few generations, so that some are always on their way


class Stream:
    """Starts the sink, and the source with these arguments."""

    def __init__(self, cluster, *arguments):
        self.sink = cluster.sink("--once", out="-")
        self.source = cluster.source("-", *arguments, stdin=PIPE)
        self._fed = bytearray()
        self._enough = threading.Event()
        self._feeder = threading.Thread(target=self._feed, daemon=True)
        self._feeder.start()
        cluster.cleanup.callback(self._enough.set)
        self.carries_on()

    def carries_on(self):
        """Wait for the arrival of bytes that the source has not been given yet."""
        position = len(self._fed)
        self.source.until(lambda: self.sink.output_bytes > position)

    def assert_exact(self):
        self._enough.set()
        assert self.source.finish() == 0, self.source.text
        assert self.sink.finish() == 0, self.sink.text
        assert self.sink.output == self._fed

    def _feed(self):
        # ValueError: a test that failed has closed the pipe.
        with contextlib.suppress(BrokenPipeError, ValueError), self.source.popen.stdin as pipe:
            while not self._enough.wait(0.01):
                if len(self._fed) < self.sink.output_bytes + _LEAD_BYTES:
                    self._fed += (block := os.urandom(_BLOCK_BYTES))
                    pipe.write(block)
                    pipe.flush()
