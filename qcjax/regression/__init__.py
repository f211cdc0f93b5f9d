"""From a table and a formula to a fit, and what can be learned from it."""
