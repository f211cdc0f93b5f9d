"""Compiling, chunks, threads and devices. It knows no statistics."""
