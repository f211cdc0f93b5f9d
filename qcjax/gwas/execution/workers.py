"""Running the blocks of a scan: on this process's threads and devices, or on a Dask cluster."""

import contextlib
import dataclasses
import functools
import os
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax

from qcjax.errors import InputError
from qcjax.gwas.association.variants.score_test import Found
from qcjax.gwas.execution.spreading import OnDevices, Runner
from qcjax.runtime.devices import find_devices
from qcjax.runtime.threads import cores
from qcjax.runtime.transfers import DeviceMemoryError

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
# Held while a worker finds its devices, so that its threads share one copy of the scanner on each.
_FINDING = threading.Lock()


def _on_threads(scanner: Runner, jobs: dict[str, Any]) -> Iterator[tuple[str, Found]]:
    """Each job's name and results, as they finish on this process's devices."""
    run = OnDevices(scanner, find_devices(scanner.device), cores())
    pool = futures.ThreadPoolExecutor(run.capacity, "qcjax-scan")
    try:
        names = {pool.submit(run, job): name for name, job in jobs.items()}
        for future in futures.as_completed(names):
            yield names.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _distributed() -> Any:
    """Dask's `distributed` module, which is an optional dependency."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A cluster needs Dask. In qcjax's folder, run: pip install '.[cluster]'"
        ) from None
    return distributed


def _device_names(device: Any) -> list[str | None]:
    """The devices' names. A device itself cannot be pickled, but a worker can look its name up."""
    if device is None or isinstance(device, str):
        return [device]
    return [
        f"{each.platform}:{jax.local_devices(backend=each.platform).index(each)}"
        for each in find_devices(device)
    ]


def _on_worker(key: str, job: Any) -> Found:
    """Run one job on a Dask worker, with the scanner that was registered under `key`."""
    worker = _distributed().get_worker()
    plugin = worker.plugins[key]
    with _FINDING:
        if plugin.run is None:
            devices = [device for name in plugin.devices for device in find_devices(name)]
            if plugin.one_each:
                # A local worker's name is its number, which it keeps if it is started again.
                devices = [devices[int(worker.name) % len(devices)]]
            plugin.run = OnDevices(plugin.scanner, devices, worker.state.nthreads)
    return plugin.run(job)


def _on_cluster(
    client: Any, scanner: Runner, jobs: dict[str, Any], local: bool
) -> Iterator[tuple[str, Found]]:
    """Each job's name and results, as they finish on the cluster.

    The `local` workers that the scan started take one device each. Nothing is known of how the
    workers of another cluster share their machines, so each uses all the named devices it sees.
    """
    dask, key = _distributed(), f"qcjax-{uuid.uuid4().hex}"
    # A plugin, unlike scattered data, also reaches a worker that joins or restarts later.
    plugin = dask.WorkerPlugin()
    plugin.scanner, plugin.run = dataclasses.replace(scanner, device=None), None
    plugin.devices, plugin.one_each = _device_names(scanner.device), local
    client.register_plugin(plugin, name=key)
    names = {}
    try:
        submitted = client.map(
            functools.partial(_on_worker, key),
            list(jobs.values()),
            key=[f"{key}-{name}" for name in jobs],
            pure=False,
        )
        names = dict(zip(submitted, jobs, strict=True))
        # The cluster keeps a result for as long as any future refers to it, so only `names` may.
        del submitted
        for future in dask.as_completed(names, loop=client.loop):
            try:
                yield names[future], future.result()
            except dask.KilledWorker:
                raise InputError(
                    "Workers keep dying on one block, most likely for lack of memory. Give them "
                    "more, and run the same command to resume."
                ) from None
            except DeviceMemoryError as error:
                if local:
                    raise
                raise DeviceMemoryError(f"{error} Set it where the workers start.") from None
            del names[future]
    finally:
        if client.status == "running":
            client.cancel(list(names))
            client.unregister_worker_plugin(key)


@contextlib.contextmanager
def _script_hidden() -> Iterator[None]:
    """Hide the user's main script from new processes, so that it needs no main guard.

    A spawned process runs the main script again if it can find it. Workers need none of it, since
    Dask sends them the script's classes by value.
    """
    main = sys.modules["__main__"]
    if not hasattr(main, "__file__") and getattr(main, "__spec__", None) is None:
        yield
        return
    stand_in = types.ModuleType("__main__")
    vars(stand_in).update(vars(main), __spec__=None)
    vars(stand_in).pop("__file__", None)
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextlib.contextmanager
def _client(client: Any, workers: int | None) -> Iterator[Any]:
    """A connected Dask client, or None to use threads. Whatever is started here is also closed."""
    if not isinstance(client, str) and workers is None:
        yield client
        return
    dask = _distributed()
    with contextlib.ExitStack() as stack:
        if workers is not None:
            # The script stays hidden for the cluster's whole life, since a lost worker is started
            # again.
            stack.enter_context(_script_hidden())
            loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
            local = dask.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_kwargs={"dashboard": False},
                **loopback,
            )
            client = stack.enter_context(local)
        try:
            connected = dask.Client(client, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {client}: {error}. Check the address."
            ) from None
        yield stack.enter_context(connected)


@dataclasses.dataclass(frozen=True)
class Cluster:
    """Where the jobs run. With neither field set, they run on this process's threads."""

    #: A Dask client, or a scheduler's address.
    client: Any
    #: The number of Dask workers to start on this machine.
    workers: int | None

    def __post_init__(self) -> None:
        if self.workers is not None and (self.client is not None or self.workers < 1):
            raise InputError("Give either --workers, with 1 or more, or a scheduler; not both.")
        if self.workers is not None or self.client is not None:
            _distributed()

    def note_idle(self, devices: list[Any], warn: Callable[[str], None]) -> None:
        """Warn if the local workers are too few to use all of the scan's devices."""
        if self.workers is not None and self.workers < len(devices):
            warn(
                f"Each worker takes one device, so only {self.workers} of the {len(devices)} will "
                f"test variants. Give --workers {len(devices)}, or leave it out."
            )

    @contextlib.contextmanager
    def sharing_gpus(self) -> Iterator[None]:
        """Let local workers share a GPU.

        By default JAX reserves 75% of a GPU's memory as it starts, which only one process can do.
        Within this context, any process that starts JAX takes memory only as it needs it.
        """
        ours = self.workers is not None and _PREALLOCATE not in os.environ
        if ours:
            os.environ[_PREALLOCATE] = "false"
        try:
            yield
        finally:
            if ours:
                os.environ.pop(_PREALLOCATE, None)


@contextlib.contextmanager
def results_of(
    scanner: Runner, jobs: dict[str, Any], cluster: Cluster
) -> Iterator[Iterator[tuple[str, Found]]]:
    """Each job's name and results, as they finish."""
    # If every block has a checkpoint, there is no need to start or reach a cluster.
    cluster = cluster if jobs else Cluster(None, None)
    with _client(cluster.client, cluster.workers) as connected:
        running = (
            _on_threads(scanner, jobs)
            if connected is None
            else _on_cluster(connected, scanner, jobs, local=cluster.workers is not None)
        )
        with contextlib.closing(running):  # pyright: ignore
            yield running
