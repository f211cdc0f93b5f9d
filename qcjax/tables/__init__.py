"""Users' tables: reading files, taking columns from data frames, and writing results.

`reader` is the entry for files, and `frames` and `column_types` for data frames. Throughout, an
input that could be read in two ways gives an error or a warning that says how to settle it.
"""
