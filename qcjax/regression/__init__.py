"""`fit`, `fit_multivariate` and `load`, and the objects that they return."""
