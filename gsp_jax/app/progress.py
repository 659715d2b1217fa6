"""Shows the library's log of its steps as progress on standard error."""

import contextlib
import logging
import sys
from collections.abc import Iterator

from tqdm import tqdm


def bar(**options: object) -> tqdm:
    """A bar that appears only once work turns out to be long, and is sparing in a log file."""
    return tqdm(delay=2, mininterval=0.2 if sys.stderr.isatty() else 10, **options)


@contextlib.contextmanager
def steps(task: str) -> Iterator[None]:
    logger = logging.getLogger("gsp_jax")
    form = f"{task} {{percentage:3.0f}}% [{{elapsed}}, about {{remaining}} left]: {{desc}}"
    with bar(bar_format=form, total=1, miniters=0, smoothing=0) as line:

        class Handler(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                line.set_description_str(record.getMessage(), refresh=False)
                line.update(max(getattr(record, "share_done", 0) - line.n, 0))

        handler, level, propagate = Handler(), logger.level, logger.propagate
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)
            logger.propagate = propagate
