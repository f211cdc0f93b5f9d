"""Figures, drawn from plain tables. They need neither JAX nor a screen."""
