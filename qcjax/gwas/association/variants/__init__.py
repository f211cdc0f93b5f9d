"""From a variant's genotypes to its tests and effects."""
