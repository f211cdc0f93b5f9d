"""Genome scans. `scan.py` holds the steps, and the subpackages do the work.

- `cohort` decides who is scanned, and reads their traits and covariates.
- `association` fits the null model, and tests the variants.
- `relatives` fits the polygenic model that allows for relatives.
- `execution` runs the tests in blocks, with checkpoints.
- `reports` makes the results, the log and the files.
- `genes` tests sets of rare variants, with all of the above.
"""
