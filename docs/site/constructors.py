"""A Griffe extension that gives families and covariances their signatures in the reference.

Equinox writes their `__init__` at import, so it cannot be read from the source.
"""

import inspect

import equinox as eqx
import griffe

import qcjax as qc


class Constructors(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        kind = getattr(qc, cls.name, None)
        if not (inspect.isclass(kind) and issubclass(kind, eqx.Module)):
            return
        if kind.__module__ != cls.module.path or "__init__" in cls.members:
            return
        parameters = [
            griffe.Parameter(
                p.name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in inspect.signature(kind.__init__).parameters.values()
        ]
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)
