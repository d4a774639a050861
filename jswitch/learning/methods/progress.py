"""The bar of a long fit."""

import math
import sys
import time

from tqdm import tqdm

_DELAY = 2.0
_INTERVAL_IN_A_LOG = 10.0  # seconds. A file keeps every state of the bar.


def _can_redraw() -> bool:
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Progress:
    """A fit's progress bar.

    It appears once the iterations have run for a while. Compiling, which comes before the first, does not count.
    """

    def __init__(self, enabled: bool, num_fits: int | None = None) -> None:
        self._enabled, self._count, self._best = enabled, 0, -math.inf
        self._num_fits, self._finished, self._num_rows = num_fits, 0, 0.0
        self._began: float | None = None
        self._bar: tqdm | None = None

    def advance(self, name: str, iterations: int, loss: float, num_rows: float) -> None:
        """`loss` is for each of `num_rows`. That of a part of the data is not shown."""
        self._count += iterations
        if num_rows >= self._num_rows:
            best = self._best if num_rows == self._num_rows else -math.inf
            self._best, self._num_rows = max(best, -loss * num_rows), num_rows
        self._began = self._began or time.perf_counter()
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=False)
            self._bar.set_postfix_str(self._status(), refresh=False)
            self._bar.update(iterations)
        elif self._enabled and time.perf_counter() - self._began > _DELAY:
            interval = 0.1 if _can_redraw() else _INTERVAL_IN_A_LOG
            self._bar = tqdm(initial=self._count, desc=name, postfix=self._status(), leave=False, mininterval=interval)

    def finish_fit(self) -> None:
        self._finished += 1

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _status(self) -> str:
        if self._num_fits is None:
            return f"log-likelihood {self._best:.3f}"
        return f"{self._finished:,} of {self._num_fits:,} fits done"
