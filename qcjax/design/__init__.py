"""From a typed table and a formula to a sample."""
