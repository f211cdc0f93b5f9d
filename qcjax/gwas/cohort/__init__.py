"""Who is scanned: the phenotypes and covariates, read and matched to the genotypes.

`assembly.py` holds the steps. A *sample* is an entry in one of the user's files. A *subject* is a
person who is in all the files and is used, and subjects are numbered from 0.

People are identified as in PLINK, by an individual ID (IID) and perhaps a family ID (FID).
"""
