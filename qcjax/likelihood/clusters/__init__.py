"""The likelihood of clusters of rows that share nested or crossed random effects.

`elimination.py` has the linear algebra, and `sites.py` finds a normal approximation to the effects'
posterior. `integral.py` corrects that approximation on the fixed points of `points.py`. From those,
`kernels.py` gives the loglikelihood and its derivatives, and `posterior.py` the fitted effects.
docs/derivations.md has the algebra.
"""
