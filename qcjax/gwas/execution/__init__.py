"""Running the blocks of a scan: jobs, workers and checkpoints."""
