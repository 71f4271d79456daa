"""Randomness that depends on the seed alone, and not on what was asked before."""

import zlib
from collections.abc import Callable, Iterator

import numpy as np

from ftm_engine.arrays import Floats, Ints


def generator(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Each purpose draws from its own stream, so changing one part leaves the others alone."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), index, seed])


def hashed_uniform(key: int, labels: Ints) -> Floats:
    """A number in (0, 1) for each label, the same every time: SplitMix64's output function."""
    z = labels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    uniform: Floats = ((z >> np.uint64(32)) + 0.5) / 2.0**32
    return uniform


class Tape:
    """An endless process, made block by block, of which only the part in use is kept.

    Reading far back makes it again from the start, which is slow but gives the same values.
    """

    _KEPT_BEHIND = 128
    _kept: Floats
    _start: int

    def __init__(self, blocks: Callable[[], Iterator[Floats]]) -> None:
        self._make_blocks = blocks
        self._rewind()

    def around(self, steps: Ints) -> tuple[Floats, Ints]:
        """A stretch that holds these steps and the one after each, and where in it they are."""
        if len(steps) == 0:
            return self._kept, steps
        first, last = int(steps.min()), int(steps.max()) + 1
        if first < 0:
            raise ValueError("the simulated world starts at time 0")
        if first < self._start:
            self._rewind()
        parts, end = [self._kept], self._start + len(self._kept)
        while end <= last:
            if end < first - self._KEPT_BEHIND:
                parts, self._start = [], end
            parts.append(next(self._blocks))
            end += len(parts[-1])
        if parts[-1] is not self._kept:
            stale = max(0, first - self._KEPT_BEHIND - self._start)
            self._kept, self._start = np.concatenate(parts)[stale:], self._start + stale
        return self._kept, steps - self._start

    def _rewind(self) -> None:
        self._blocks = self._make_blocks()
        self._kept, self._start = next(self._blocks), 0
