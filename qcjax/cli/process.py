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

INPUT_ERROR, NOT_CONVERGED = 2, 3


def start_jax() -> None:
    """Import the libraries."""
    # Imports make millions of objects that live forever; collecting among them is wasted time.
    gc.disable()
    import qcjax.regression.longitudinal  # noqa: F401

    gc.freeze()
    gc.enable()


def leave(stop: SystemExit) -> NoReturn:
    """End the process without the tenths of a second that taking JAX apart would cost."""
    if "distributed" in sys.modules or sys.getprofile() or not isinstance(stop.code, int):
        raise stop
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(stop.code)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Show what the user can mend as one line, with no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # A label that the terminal's encoding lacks must not cost the user the whole output.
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
