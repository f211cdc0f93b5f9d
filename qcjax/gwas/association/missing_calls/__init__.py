"""Testing each variant in only the people who have a call for it: a complete-case analysis.

Fitting the null model again for every pattern of missing calls would be too slow. If the called are
like the cohort, `tally` and `called` correct the cohort's sums for those who are left out. If they
are not, `subsets` gives the variant another null model.
"""
