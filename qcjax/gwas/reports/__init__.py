"""What a scan returns, logs and writes."""
