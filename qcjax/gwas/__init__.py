"""Genome scans: genotype sources, the score test, refits, restarts, output and clusters."""
