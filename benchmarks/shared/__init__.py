"""What the benchmarks share: tables, timing, reports and the calls to other programs."""
