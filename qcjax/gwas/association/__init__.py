"""The null model, and the test and effects of each variant."""
