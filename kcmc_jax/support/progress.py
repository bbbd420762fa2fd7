"""The one progress bar that all long work shows."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

# Work that ends sooner than this shows no bar at all.
_DELAY_SECONDS = 3.0
_COUNTING = threading.Lock()


def progress_bar(description: str, total: int | None, show: bool = True, **style: Any) -> tqdm:
    """Return a bar on standard error, to be used as a context manager and fed by `update`."""
    return tqdm(
        desc=description, total=total, disable=not show, delay=_DELAY_SECONDS, leave=False, **style
    )


class Share:
    """A stage's part of a bar. Any thread may `advance` it, in the stage's own steps."""

    def __init__(self, bar: tqdm, size: float, steps: float) -> None:
        self._bar, self._left, self._step = bar, size, max(size, 1e-9) / max(steps, 1e-9)

    def advance(self, steps: float = 1.0) -> None:
        with _COUNTING:
            done = min(steps * self._step, self._left)
            self._left -= done
            self._bar.update(min(done, self._bar.total - self._bar.n))

    def finish(self) -> None:
        self.advance(math.inf)


@contextmanager
def progress_shares(
    description: str, stages: Sequence[tuple[float, float]], show: bool
) -> Iterator[list[Share]]:
    """Show one bar for some stages, each given by its expected time and its number of steps."""
    total = sum(time for time, _ in stages)
    layout = "{l_bar}{bar}| {elapsed}, about {remaining} left"
    with progress_bar(description, 100, show, bar_format=layout, smoothing=0, miniters=0) as bar:
        yield [Share(bar, 100 * time / total, steps) for time, steps in stages]
