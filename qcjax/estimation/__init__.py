"""The one path from a sample to estimates and their covariance."""
