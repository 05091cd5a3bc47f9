"""A progress bar driven from inside a compiled loop."""

from typing import Any, NamedTuple

import jax

_open_bars: dict["Progress", Any] = {}


class Progress(NamedTuple):
    """A bar that opens at its first tick and closes at its last, so that it works under `jit`."""

    label: str
    total: int

    @classmethod
    def if_asked(cls, asked: bool, label: str, total: int) -> "Progress | None":
        if not asked:
            return None
        try:
            import tqdm  # noqa: F401
        except ImportError as error:
            raise ImportError(
                "progress=True needs tqdm; install it, or jaxprox with the extra [progress]."
            ) from error
        return cls(label, total)

    def tick(self, after: jax.Array) -> None:
        """Advance the bar once `after` has been computed."""
        jax.debug.callback(self._advance, after)

    def _advance(self, _: Any) -> None:
        from tqdm import tqdm

        if self not in _open_bars:
            _open_bars[self] = tqdm(total=self.total, desc=self.label)
        bar = _open_bars[self]
        bar.update()
        if bar.n >= self.total:
            _open_bars.pop(self).close()
