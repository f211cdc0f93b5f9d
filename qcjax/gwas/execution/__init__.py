"""Running a scan: preparing its null models, cutting it into jobs, and keeping their results.

A *block* is a run of variants from one genotype file, and a *job* is the task of testing one block.
Jobs run on threads or on a Dask cluster, and each finished block is saved as a checkpoint.
"""
