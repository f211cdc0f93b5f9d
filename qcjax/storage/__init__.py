"""Writing a fit to a file and reading it back, without running code from the file."""
