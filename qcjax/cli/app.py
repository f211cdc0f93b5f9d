"""The `qcjax` program: its list of commands, and its entry point."""

from typing import Annotated

import typer

import qcjax
from qcjax.cli import demo, fit, genes, gwas, predict
from qcjax.cli.process import leave
from qcjax.cli.repeats import WarnsOfRepeats

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command("fit", cls=WarnsOfRepeats)(fit.fit)
app.command("multivariate", cls=WarnsOfRepeats)(fit.multivariate)
app.command("predict", cls=WarnsOfRepeats)(predict.predict)
app.command("gwas", cls=gwas.ScanCommand)(gwas.gwas)
app.command("genes", cls=gwas.ScanCommand)(genes.genes)
app.command("plot", cls=WarnsOfRepeats)(gwas.plot)
app.add_typer(demo.app, name="demo")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qcjax {qcjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Quasi-copula models for correlated counts, binary and continuous responses."""


def main() -> None:
    try:
        app(prog_name="qcjax")
    except SystemExit as stop:
        leave(stop)
