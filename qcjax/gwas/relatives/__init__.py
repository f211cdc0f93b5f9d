"""The polygenic model that lets a scan test a cohort with relatives.

It is a linear mixed model of the null model's scores, so it needs to know nothing of a trait's
family. As in BOLT-LMM (Loh et al. 2015), the kinship matrix is never formed: everything is computed
from its products with vectors. `polygenic.py` fits the model with the help of the other modules.

Whatever grows with both the people and the variants, or with the pairs of people, is a compiled
kernel. The host prepares the vectors, decomposes small matrices, and decides when to stop.

These terms and symbols are used throughout.

- A *row* of scores has one score for each person. Each trait has a row for its score in the joint
  null model, and a second for its score in its own GLM if the two differ.
- A is the diagonal matrix of one row's modelled standard deviations, `score_sd`. It has 0 for a
  person who lacks the trait. The *standardized* scores are the scores divided by these.
- K is the kinship, or genetic relationship matrix, and h2 is a row's heritability. The standardized
  scores have the covariance V = h2 A K A + (1 - h2) I.
- LOCO is "leave one chromosome out" (Yang et al. 2014). A variant is tested against a model whose K
  omits its chromosome, so that the model cannot absorb the variant's own signal. A *LOCO group*
  numbers the chromosome, or the several small ones, that are omitted together. One more number, the
  last, omits nothing. The axis `loco` runs over all these numbers.
"""
