"""The progress bar of long computations."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    label: str, total: int | None, wanted: bool | None
) -> Iterator[Callable[[int], None]]:
    """Show a progress bar on standard error. Yields a function to call with each amount done.

    If `wanted` is None, the bar is shown in a terminal or a notebook, but not in a log file.
    """
    if wanted is None:
        wanted = sys.stderr.isatty() or "ipykernel" in sys.modules
    if not wanted:
        yield lambda done: None
        return
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(
        *columns, console=console.Console(stderr=True, force_jupyter=False)
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)
