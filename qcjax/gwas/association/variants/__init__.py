"""From a variant's genotypes to its tests and effects.

`calls` counts its calls and alleles. `products` multiplies the genotypes with the null model's
vectors, and `moments` turns the products into scores and variances. `statistics` and `effects` work
from those, and `score_test` joins the steps. `refit` fits the whole model again for the few
variants that call for it.
"""
