"""Padded groups, the loglikelihood kernel and its derivatives."""
