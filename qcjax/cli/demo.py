"""`qcjax demo`."""

import typer

from qcjax.cli.process import plain_errors, start_jax

app = typer.Typer()


@app.callback(invoke_without_command=True)
def demo(context: typer.Context) -> None:
    """Compute the paper's three fits to the NHEFS smoking data."""
    if context.invoked_subcommand is not None:
        return
    with plain_errors():
        start_jax()
        import qcjax

        data = qcjax.datasets.nhefs()
        print("Cigarettes a day in 1971 and 1982 (NHEFS, US National Center for Health Statistics)")
        for response, family in [
            ("smoke", "poisson"),
            ("smoke", "negative_binomial"),
            ("heavy", "bernoulli"),
        ]:
            fit = qcjax.fit(f"{response} ~ sex + age + price", data, groups="seqn", family=family)
            print(f"\n{fit.summary()}", flush=True)
