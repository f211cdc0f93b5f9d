"""Turns a table and a formula into the arrays that a model is fitted to.

`reading` is the entry point. It returns a `Sample`, which holds the arrays, together with a
`Recipe`, which records what is needed to read another table in the same way.
"""
