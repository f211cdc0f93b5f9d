"""Moments and sampling."""
