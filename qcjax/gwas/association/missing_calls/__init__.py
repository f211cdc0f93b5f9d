"""Testing a variant in the subjects who have a call."""
