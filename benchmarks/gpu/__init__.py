"""What XLA's GPU compiler makes of the kernels. It needs the extra `cuda`, but no GPU."""
