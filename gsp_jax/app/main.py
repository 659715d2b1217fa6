"""Runs a command, and turns what goes wrong into one line on standard error."""

import contextlib
import importlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from gsp_jax.app.arguments import as_flag, parse
from gsp_jax.app.extras import install_hint
from gsp_jax.labelled.advice import Unsettled


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        with _unwinding_on_sigterm():
            importlib.import_module(f"gsp_jax.app.commands.{options.command}").run(options)
    except ModuleNotFoundError as error:
        return _fail(install_hint(error))
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Unsettled as error:
        return _fail(error.worded(as_flag))
    except ValueError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory: use fewer rows or stations")
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return 0


@contextlib.contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Turns SIGTERM into an exception, so that the drafts of the outputs are removed."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(
                signal.SIGTERM, lambda number, _: sys.exit(_fail("terminated", 128 + number))
            )
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield


def _fail(message: str, status: int = 1) -> int:
    print("gsp-jax: error:", *message.split(), file=sys.stderr)
    return status
