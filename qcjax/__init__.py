"""Quasi-copula models in JAX: a closed-form likelihood for correlated responses."""

import lazy_loader

__version__ = "0.1.0"

# The public names stand in __init__.pyi and load on first use, so `qcjax --help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
