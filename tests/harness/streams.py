"""Streams and events for the stand-in.

Work is done as it is queued, but nothing counts as finished until something has waited for it. Each
stream, and the host, has a clock that says how much of every stream it is sure to come after.
"""

import itertools
import threading
from collections import Counter

_pointers = itertools.count(16, 16)


class StreamRace(AssertionError):
    """Two uses of the same memory have no event between them."""


class Pinned(bytearray):
    """Page-locked memory."""


class Streams(threading.local):
    def __init__(self, default):
        self.stack = [default]


class Timeline:
    """What the host knows to be finished."""

    def __init__(self):
        self.finished, self.queued = Counter(), Counter()
        self._pending = []

    def at_end(self, stream, action):
        """Call `action` once the host has waited for the latest work on `stream`."""
        self._pending.append((stream.ptr, self.queued[stream.ptr], action))

    def wait_for(self, clock):
        self.finished |= clock
        pending, self._pending = self._pending, []
        for ptr, count, action in pending:
            if count <= self.finished[ptr]:
                action()
            else:
                self._pending.append((ptr, count, action))


class Stream:
    def __init__(self, owner, *, non_blocking):
        if not non_blocking:
            raise TypeError("A blocking stream waits for the default one, and overlaps nothing.")
        self._owner, self._clock, self.ptr = owner, Counter(), next(_pointers)
        self._freed = Counter()
        """The last uses of the memory in this stream's pool."""

    def __enter__(self):
        self._owner.streams.stack.append(self)
        return self

    def __exit__(self, *error):
        self._owner.streams.stack.pop()

    def _queue(self, what, *uses):
        """Add work that touches arrays, each of which has a clock of its `uses`."""
        timeline = self._owner.timeline
        self._clock |= timeline.finished
        self._clock[self.ptr] = timeline.queued[self.ptr] = timeline.queued[self.ptr] + 1
        for used in uses:
            if used - self._clock:
                raise StreamRace(f"{what} may overtake another stream's use of the same memory")
            used[self.ptr] = self._clock[self.ptr]

    def record(self):
        event = Event(self._owner)
        with self:
            event.record()
        return event

    def wait_event(self, event):
        self._clock |= event._clock

    def synchronize(self):
        self._owner.enter("synchronize")
        self._owner.counters.synchronisations += 1
        self._owner.timeline.wait_for(self._clock)


class Event:
    """Its time counts launches and copies, so that none on the harness passes for a GPU's."""

    def __init__(self, owner):
        self._owner, self._tick, self._clock = owner, None, Counter()

    def record(self):
        stream = self._owner.stream
        stream._queue("An event")
        self._tick, self._clock = self._owner.ticks, stream._clock.copy()

    @property
    def done(self):
        return not self._clock - self._owner.timeline.finished

    def synchronize(self):
        self._owner.counters.event_waits += 1
        self._owner.timeline.wait_for(self._clock)

    def _milliseconds_until(self, end):
        if not (self.done and end.done):
            raise RuntimeError("cudaErrorNotReady: nothing has waited for the event")
        return end._tick - self._tick
