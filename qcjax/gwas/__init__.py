"""Genome scans. `scan.py` holds the steps, and each subpackage does one."""
