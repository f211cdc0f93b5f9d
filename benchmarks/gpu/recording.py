"""Finding the kernels that some work calls, with their shapes, by watching the runtime.

Some work would take hours on a CPU at the size of interest. It is then *rehearsed*: run in earnest
at a small size, and again at the full size with its kernels skipped. A skipped kernel answers with
its last result of the rehearsal, repeated to fill the new shapes. Those numbers mean nothing, but
they are of the right kind and they say "converged", so the host goes on to the next kernel.
"""

import collections
import contextlib
from collections.abc import Callable, Hashable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from qcjax.runtime import compiled, transfers


class Call(NamedTuple):
    """What determines a kernel's executable."""

    function: Callable
    structures: Hashable
    #: For each argument, the shape and dtype of each of its arrays.
    kinds: tuple

    @property
    def name(self):
        return f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}"

    def shapes(self, sharding=None):
        return [
            [jax.ShapeDtypeStruct(*kind, sharding=sharding) for kind in own] for own in self.kinds
        ]

    def jitted(self, platform):
        return compiled._Kernel(self.function, self.structures, platform)._jitted(self.shapes())


class Record:
    """How often each `Call` was made, and how many bytes were sent to the device."""

    def __init__(self):
        self.calls, self.sent = collections.Counter(), 0


class Recorder:
    """Records the work of one thread at a time."""

    def __init__(self):
        self._open, self._answers, self._stand_ins = [], {}, {}
        self._skips = lambda function: False

    @contextlib.contextmanager
    def watching(self):
        launch, send = compiled._Kernel.__call__, transfers.Placement.send

        def launched(kernel, *arguments):
            kinds = tuple(tuple((a.shape, a.dtype) for a in arrays) for arrays in arguments)
            call = Call(kernel._function, kernel._structures, kinds)
            for record in self._open:
                record.calls[call] += 1
            if self._skips(call.function) and (answer := self._answer(call)) is not None:
                return answer
            result = launch(kernel, *arguments)
            # These are copies, since a later call may be given the arrays to overwrite.
            own = self._answers.setdefault(call.function, {})
            own[jax.tree.structure(result)] = jax.tree.map(np.array, result)
            return result

        def sent(placement, arrays):
            for record in self._open:
                record.sent += sum(a.nbytes for a in arrays if not isinstance(a, jax.Array))
            return send(placement, arrays)

        with (
            mock.patch.object(compiled._Kernel, "__call__", launched),
            mock.patch.object(transfers.Placement, "send", sent),
        ):
            yield self

    def _answer(self, call):
        """A stand-in for this call's result, or None if the rehearsal had no such call."""
        if call not in self._stand_ins and call.function in self._answers:
            wanted = call.jitted("gpu").eval_shape(*call.shapes())
            if (last := self._answers[call.function].get(jax.tree.structure(wanted))) is not None:
                self._stand_ins[call] = jax.device_put(jax.tree.map(_repeated, last, wanted))
        return self._stand_ins.get(call)

    @contextlib.contextmanager
    def skipping(self, package="qcjax"):
        """Skip those kernels of this package that have been rehearsed."""
        with mock.patch.object(self, "_skips", lambda f: f.__module__.startswith(package)):
            yield

    @contextlib.contextmanager
    def recording(self):
        self._open.append(record := Record())
        try:
            yield record
        finally:
            self._open.remove(record)

    @contextlib.contextmanager
    def each_call_of(self, owner, method):
        """A list that gets a `Record` for each call of a class's method."""
        records, original = [], getattr(owner, method)

        def recorded(*arguments, **options):
            with self.recording() as record:
                records.append(record)
                return original(*arguments, **options)

        with mock.patch.object(owner, method, recorded):
            yield records


def _repeated(values, wanted):
    """The values, cut or repeated along each axis to the wanted shape."""
    if values.ndim != wanted.ndim or not values.size:
        return np.resize(values, wanted.shape).astype(wanted.dtype)
    for axis, length in enumerate(wanted.shape):
        values = values.take(np.arange(length), axis, mode="wrap")
    return values.astype(wanted.dtype, copy=False)
