"""Importing the libraries that are extras."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(library: str, extra: str, advice: str = "") -> Iterator[None]:
    """Turn any failure to import a library, which may be missing or broken, into the remedy."""
    try:
        yield
    except Exception as error:
        raise ImportError(
            f"{library} is missing or does not work with this JAX ({type(error).__name__}: "
            f"{error}). {advice}In qcjax's folder, run: pip install '.[{extra}]'"
        ) from error
