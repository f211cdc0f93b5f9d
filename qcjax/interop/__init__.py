"""Adapters for NumPyro and TensorFlow Probability. Each module needs its extra."""
