"""`qcjax demo` and `qcjax demo gwas`, which run on bundled and on simulated data."""

from pathlib import Path
from typing import Annotated

import typer

from qcjax.cli.process import plain_errors, start_jax
from qcjax.errors import InputError

app = typer.Typer()


@app.callback(invoke_without_command=True)
def demo(context: typer.Context) -> None:
    """Compute the paper's three fits to the NHEFS smoking data, then one that suits them."""
    if context.invoked_subcommand is not None:
        return
    with plain_errors():
        start_jax()
        import qcjax

        data = qcjax.datasets.nhefs()
        print("Cigarettes a day in 1971 and 1982 (NHEFS, US National Center for Health Statistics)")
        fits = []
        for response, family in [
            ("smoke", "poisson"),
            ("smoke", "negative_binomial"),
            ("heavy", "bernoulli"),
        ]:
            fits.append(qcjax.fit(f"{response} ~ sex + age + price", data, "seqn", family))
            print(f"\n{fits[-1].summary()}", flush=True)
        print(
            "\nThose are the paper's. People smoked less by 1982, so add the year, with an effect"
        )
        print("for each person:")
        formula = "heavy ~ sex + age + C(year) + (1 | seqn)"
        better = qcjax.fit(formula, data, family="bernoulli")
        print(f"\n{better.summary()}\n\n{better.check()}")
        print(f"\nIts AIC is below the paper's by {fits[-1].aic - better.aic:.1f}.")


@app.command()
def gwas(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write.")] = Path(
        "qcjax-demo"
    ),
) -> None:
    """Simulate some families with planted variants, write PLINK files, and scan them."""
    with plain_errors():
        # This file marks a folder as the demo's own, so that a second run may overwrite it.
        mark = out / ".qcjax-demo"
        names = ["cohort.bed", "cohort.bim", "cohort.fam", "pheno.txt", "covar.txt", "scan.*"]
        taken = [path.name for name in names for path in sorted(out.glob(name))]
        if taken and not mark.exists():
            raise InputError(
                f"{out / taken[0]} exists and is not the demo's. Choose another --out."
            )
        start_jax()
        import qcjax
        from qcjax.datasets.cohort import TRAITS, write_cohort

        planted = write_cohort(out)
        mark.touch()
        print(
            f"Simulated families with effects at {', '.join(planted)}. Running the equal of:\n\n"
            f"  qcjax gwas --bfile {out}/cohort --pheno {out}/pheno.txt \\\n"
            f"    --covar {out}/covar.txt --out {out}/scan --overwrite --related \\\n"
            f"    --traits {TRAITS}\n",
            flush=True,
        )
        found = qcjax.scan(
            out / "cohort.bed",
            out / "pheno.txt",
            TRAITS,
            out / "covar.txt",
            out=out / "scan",
            overwrite=True,
            related=True,
            log=print,
        )
        leads = found.leads.filter(regex="^(CHROM|POS|ID|LOG10P|BETA)")
        print(
            f"\n{leads.round(2).to_string(index=False)}\n\nThe plots are {found.files[2]} and "
            f"{found.files[3]}"
        )
