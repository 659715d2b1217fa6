"""What a fit tells its user: warnings, and on the logger "gsp_jax" how far it has come."""

import logging
import warnings
from collections.abc import Sequence

TRIED, CALIBRATED, FITTED = 0.55, 0.75, 0.82
"""The shares of a fill's time by which its stages usually end."""

_log = logging.getLogger("gsp_jax")


def warn(lines: Sequence[str], stacklevel: int) -> None:
    """One warning of all the lines, if there are any. The level is counted from the caller."""
    if lines:
        warnings.warn("\n".join(lines), stacklevel=stacklevel + 1)


def report(task: str, share_done: float) -> None:
    _log.info(task, extra={"share_done": share_done})
