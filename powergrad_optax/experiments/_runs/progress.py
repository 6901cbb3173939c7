"""Shows how far the work has come: as a bar, or as lines where a bar cannot be seen."""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

_DELAY = 2  # Unless progress is asked for, work of fewer seconds shows none.
# Unless it is asked for, the wait between lines doubles, up to this many seconds.
_LONGEST_WAIT = 60


def progress_bar(total: int, show: bool | None, unit: str) -> tqdm:
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=total > 1000,
        leave=False,
        delay=0 if show else _DELAY,
        disable=not (_is_watched() if show is None else show),
    )


@contextlib.contextmanager
def run_counter(show: bool | None) -> Iterator[Callable[[str, int], None]]:
    """Gives a function to call after each run, with its outcome and the runs left."""
    began, numbers, due = time.monotonic(), itertools.count(1), _DELAY

    def count(outcome: str, left: int) -> None:
        nonlocal due
        done, elapsed = next(numbers), time.monotonic() - began
        bar.total = done + left
        bar.update()
        if not _is_watched() and (elapsed >= due if show is None else show):
            due = elapsed + min(elapsed, _LONGEST_WAIT)
            rest = tqdm.format_interval(elapsed / done * left)
            line = f"Run {done} of about {done + left}: {outcome}; {rest} left."
            print(line, file=sys.stderr, flush=True)

    with progress_bar(0, _is_watched() and show, " runs") as bar:
        yield count


def _is_watched() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
