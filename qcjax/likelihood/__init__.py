"""A model's parameters, its loglikelihood with derivatives, and the functions for padded arrays."""
