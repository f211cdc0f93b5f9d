"""Importing optional dependencies, with advice on installing them if that fails."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(library: str, extra: str, advice: str = "") -> Iterator[None]:
    """Turn any failure to import a library into an `ImportError` that says how to install it.

    Every exception is caught, since a library that does not suit this JAX can raise anything.
    """
    try:
        yield
    except Exception as error:
        raise ImportError(
            f"{library} is missing or does not work with this JAX ({type(error).__name__}: "
            f"{error}). {advice}In qcjax's folder, run: pip install '.[{extra}]'"
        ) from error
