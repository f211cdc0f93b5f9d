"""Who is scanned: phenotypes and covariates, matched to the genotypes."""
