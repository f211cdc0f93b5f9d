"""The model with no variant, and what the tests need from it."""
