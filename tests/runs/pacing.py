"""Asynchronous runs on a made-up clock, so that the order in which they end is fixed."""

import threading
import zlib
from concurrent.futures import Future

import numpy as np

from bupdate.runs.workers.stream import Stream
from tests.helpers import eventually


class Paced:
    """An executor whose runs end one at a time, and only while the analysis waits.

    Each takes a lognormal time, multiplied by `slowness(outcome)`.
    """

    def __init__(self, monkeypatch, workers=4, slowness=lambda outcome: 1):
        self._max_workers, self._slowness = workers, slowness
        self._owner, self._now, self._held = threading.get_ident(), 0.0, []
        wait = getattr(Stream.wait, "unpaced", Stream.wait)

        def paced(stream, count):
            while eventually(lambda: self._all_held(stream)) and self._awaited(stream, count):
                self._end_one()
            return wait(stream, count)

        paced.unpaced = wait
        monkeypatch.setattr(Stream, "wait", paced)

    def submit(self, function, *arguments):
        future, outcomes = Future(), function(*arguments)
        if threading.get_ident() == self._owner:
            future.set_result(outcomes)
            return future
        seconds = np.random.default_rng(zlib.crc32(repr(arguments[3]).encode())).lognormal()
        self._held.append((self._now + seconds * self._slowness(outcomes[0]), future, outcomes))
        return future

    def _all_held(self, stream):
        with stream._changed:
            return len(self._held) == len(stream.running)

    def _awaited(self, stream, count):
        return stream.running and len(stream.pending) - len(stream.running) < count

    def _end_one(self):
        self._held.sort(key=lambda job: job[0])
        self._now, future, outcomes = self._held.pop(0)
        assert self._now < np.inf, "The analysis waits for a run that never ends."
        future.set_result(outcomes)
