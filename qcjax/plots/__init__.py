"""Figures of model checks and scans, drawn from plain tables. They need no JAX and no screen."""
