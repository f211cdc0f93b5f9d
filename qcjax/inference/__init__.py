"""Tests, intervals, predictions and checks of a fitted model."""
