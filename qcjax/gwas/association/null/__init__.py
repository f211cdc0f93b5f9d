"""The null model, which has no variant, and the arrays that the score test needs from it."""
