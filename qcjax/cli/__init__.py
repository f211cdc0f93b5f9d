"""The `qcjax` command, built with Typer.

A command's docstring is its `--help` text. JAX is imported only inside the commands, so that
`--help` is quick.
"""
