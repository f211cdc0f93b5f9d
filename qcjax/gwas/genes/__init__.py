"""Tests of genes: sets of rare variants, against the null model of a scan.

- `lists` reads the files of regenie and SAIGE, and `matching` finds their variants and makes jobs.
- `block` does one job. `masks` builds the genotypes that it tests, `linkage` gives their
  covariances, and `skat` and `tails` turn those into p-values.
- `result` makes the tables and the files, and `scan` holds the steps.
"""
