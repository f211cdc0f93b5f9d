"""How a command's process starts, reports errors and ends."""

import atexit
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from typing import NoReturn

import typer

from qcjax.errors import FitWarning, InputError, InputWarning, printable

# The exit statuses other than 0.
DISAGREED, INPUT_ERROR, NOT_CONVERGED = 1, 2, 3


def start_jax() -> None:
    """Import JAX and the fitting code, with the garbage collector paused."""
    # The imports create a great many objects that are never freed, so searching them for garbage is
    # wasted time. Freezing them keeps later collections from searching them too.
    gc.disable()
    import qcjax.regression.longitudinal  # noqa: F401

    gc.freeze()
    gc.enable()


def leave(stop: SystemExit) -> NoReturn:
    """End the process at once, skipping the tenths of a second that JAX takes to shut down.

    Exit handlers still run and output is flushed. The exit is the ordinary one if Dask or a
    profiler may need it, or if the status is not a number.
    """
    if "distributed" in sys.modules or sys.getprofile() or not isinstance(stop.code, int):
        raise stop
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(stop.code)


def tell(message: str) -> None:
    """Print a message on standard error, with control characters spelled out."""
    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Show warnings, and the errors that a user can mend, as single lines with no traceback.

    Such an error ends the command with the status `INPUT_ERROR`. Any other is a bug, and keeps its
    traceback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Escape any character that the terminal's encoding lacks, since otherwise one such label
        # would raise an error and lose the whole output.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            where = (
                f": {error.filename}. Check the path and its permissions." if error.filename else ""
            )
            tell(f"Error: {error.strerror or error}{where}")
            raise typer.Exit(INPUT_ERROR) from None
        except InputError as error:
            tell(f"Error: {error}")
            raise typer.Exit(INPUT_ERROR) from None
