"""The static shape in which a sparse pattern is stored, which similar patterns share."""

import collections
import functools
from typing import NamedTuple, Self

import numpy as np

# Room to spare in a new shape, as a share of its chunks. Each product pays for it.
_SPARE = 1 / 8
# A shape is not reused for a pattern that would have had one this many times smaller.
_WASTE = 1.5
# A few long lines vary most between patterns, and up to this many more chunks cost nothing.
_FEW = 256


class ChunkLayout(NamedTuple):
    width: int
    total: int
    heaviest: tuple[int, ...]
    """Entry k bounds the chunks in any 2^k lines."""

    @classmethod
    def needed(cls, sizes: np.ndarray, width: int) -> Self:
        running, count = np.cumsum(np.sort(-(-sizes // width))[::-1]), len(sizes)
        heaviest = [int(running[min(2**k, count) - 1]) or 1 for k in range(count.bit_length() + 1)]
        return cls(width, heaviest[-1], tuple(heaviest))

    def with_room(self) -> Self:
        total = int(self.total * (1 + _SPARE))
        bounds = (max(h * (1 + 2 * _SPARE), h + min(2 * h, _FEW)) for h in self.heaviest)
        return self._replace(total=total, heaviest=tuple(min(int(h), total) for h in bounds))


def layout_for(sizes: np.ndarray, length: int) -> ChunkLayout:
    """A shape for lines of these sizes: a recent one if they fit it, to save compiling."""
    # Lines of nearly one size take a chunk each. Otherwise a chunk is a little under the mean.
    even = sizes.max() <= 1.25 * sizes.mean()
    width = np.clip(sizes.max(), 1, 32) if even else np.clip(0.8 * sizes.mean(), 1, 16)
    own, recent = ChunkLayout.needed(sizes, int(width)).with_room(), _recent(len(sizes), length)
    for known in tuple(recent):
        small = known.width * known.total <= _WASTE * own.width * own.total
        if small and np.all(np.less_equal(ChunkLayout.needed(sizes, known.width)[2], known[2])):
            return known
    recent.append(own)
    return own


@functools.lru_cache(maxsize=64)
def _recent(count: int, length: int) -> collections.deque[ChunkLayout]:
    return collections.deque(maxlen=8)
