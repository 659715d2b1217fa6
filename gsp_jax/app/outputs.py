"""Checks where output may go before the work starts, and writes it all or none."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from gsp_jax.numerics.atomic import UNFINISHED, atomically

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    sources, seen = [path for path in inputs if path and path.exists()], set()
    for path in filter(None, outputs):
        if path.exists() and any(path.samefile(source) for source in sources):
            raise ValueError(f"{path} is an input and is not overwritten: choose another name")
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is a folder or a device: name a file to write")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(
                f"cannot write {path}: the folder {path.parent} is absent or read-only"
            )
        if path.resolve() in seen:
            raise ValueError(f"two outputs would both be written to {path}")
        seen.add(path.resolve())


def check_picture(path: Path | None) -> None:
    if path is not None:
        import matplotlib  # noqa: F401

        if path.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")


@contextlib.contextmanager
def drafts(*paths: Path) -> Iterator[list[Path]]:
    """Paths to write to. They take the places of `paths` only after all have been written."""
    with _writing(paths), contextlib.ExitStack() as stack:
        yield [stack.enter_context(atomically(path)) for path in paths]


@contextlib.contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """A path beside this one and with its ending, which is gone afterwards."""
    with (
        _writing([path]),
        tempfile.TemporaryDirectory(prefix=UNFINISHED, dir=path.parent) as folder,
    ):
        yield Path(folder, path.name)


@contextlib.contextmanager
def _writing(paths: Sequence[Path]) -> Iterator[None]:
    """Names the output in an error, since a draft's name would mean nothing to the user."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(f"cannot write {paths[0]}: {error.strerror or error}") from error


def extra_names(quantiles: Sequence[float], above: Sequence[float], draws: int) -> list[str]:
    """Names the tables that are written beside the values."""
    levels = [*(f"q{q:g}" for q in quantiles), *(f"above{level:g}" for level in above)]
    return ["std", *levels, *(f"draw{i + 1}" for i in range(draws))]
