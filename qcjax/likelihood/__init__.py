"""The loglikelihood kernel and its derivatives."""
