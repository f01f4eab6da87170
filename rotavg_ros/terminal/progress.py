"""Progress on a terminal's standard error. Pipes and logs get none."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


def bar(description: str, total: int, unit: str) -> tqdm:
    return tqdm(desc=description, total=total, unit=unit, disable=None, leave=False)


@contextmanager
def working(description: str) -> Iterator[None]:
    """A running clock, for work whose length is not known beforehand."""
    done = threading.Event()

    def tick() -> None:
        if done.wait(0.5):
            return
        with tqdm(
            desc=description, bar_format="{desc} {elapsed}", disable=None, leave=False
        ) as line:
            while not done.wait(0.5):
                line.refresh()

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
