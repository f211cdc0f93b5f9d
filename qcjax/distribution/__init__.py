"""The mathematics of the distributions: moments, quantiles, conditionals, draws and quadrature."""
