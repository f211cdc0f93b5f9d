"""Maximizing the likelihood. Only this package imports jaxopt.

`maximize.py` is the way in for a table, and `arrays.py` for padded arrays under `jit`.

| modules | job |
| --- | --- |
| `objective` | the loglikelihood of a data set, with its derivatives |
| `newton`, `mm`, `block`, `lbfgs` | methods that go uphill from one start |
| `search`, `traced` | keeping the best maximum of several starts, on the host and under `jit` |
| `start` | the independence fit, from which every model begins |
| `with_gamma`, `with_effects` | the starts that each kind of dependence needs |
| `effect_scales`, `nodes` | for random effects: a profile of their size; the quadrature rule |
"""
