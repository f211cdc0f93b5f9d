"""Reading genotypes from PLINK, BGEN, VCF and BCF files or from arrays, and choosing variants.

`opening.py` turns any of these into a `Source`, whose `Reader` gives allele counts. Nothing here
knows of models or traits.

A *call* is one person's genotype at one variant, as a count of the effect allele. A *hard call* is
0, 1 or 2, and a *dosage* is an expected count from imputation. A *sample* is a person in a file,
and a *subject* is a person in the scan.
"""
