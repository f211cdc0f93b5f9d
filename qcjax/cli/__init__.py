"""The `qcjax` command. Its modules import JAX only inside commands, so `--help` is quick."""
