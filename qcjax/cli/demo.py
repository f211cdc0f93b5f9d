"""`qcjax demo` and its subcommands, which run on bundled and on simulated data."""

from pathlib import Path
from typing import Annotated

import typer

from qcjax.cli.process import DISAGREED, plain_errors, start_jax
from qcjax.errors import InputError, counted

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


def _mark_of(out: Path, names: list[str]) -> Path:
    """The file that marks a folder as the demo's own, so that a second run may overwrite it.

    A folder that lacks the mark, and has files of these `names`, is refused.
    """
    mark = out / ".qcjax-demo"
    taken = [path.name for name in names for path in sorted(out.glob(name))]
    if taken and not mark.exists():
        raise InputError(f"{out / taken[0]} exists and is not the demo's. Choose another --out.")
    return mark


@app.command()
def gwas(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write.")] = Path(
        "qcjax-demo"
    ),
) -> None:
    """Simulate some families with planted variants, write PLINK files, and scan them."""
    with plain_errors():
        names = ["cohort.bed", "cohort.bim", "cohort.fam", "pheno.txt", "covar.txt", "scan.*"]
        mark = _mark_of(out, names)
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


@app.command()
def genes(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write.")] = Path(
        "qcjax-genes"
    ),
) -> None:
    """Simulate an exome study with two planted genes, write regenie's files, and test the genes."""
    with plain_errors():
        texts = [f"{name}.txt" for name in ("pheno", "sets", "annotations", "masks")]
        mark = _mark_of(out, ["exome.*", "result.*", *texts])
        start_jax()
        import qcjax
        from qcjax.datasets.cohort import TRAITS
        from qcjax.datasets.exome import write_exome

        planted = write_exome(out)
        mark.touch()
        print(
            f"Simulated exomes with effects in {' and '.join(planted)}. Running the equal of:\n\n"
            f"  qcjax genes --bfile {out}/exome --pheno {out}/pheno.txt --covariates age \\\n"
            f"    --traits {TRAITS} \\\n"
            f"    --set-list {out}/sets.txt --anno-file {out}/annotations.txt \\\n"
            f"    --mask-def {out}/masks.txt --out {out}/result --overwrite\n",
            flush=True,
        )
        found = qcjax.scan_genes(
            out / "exome.bed",
            out / "pheno.txt",
            TRAITS,
            covariates=["age"],
            set_list=out / "sets.txt",
            anno_file=out / "annotations.txt",
            mask_def=out / "masks.txt",
            out=out / "result",
            overwrite=True,
            log=print,
        )
        print(f"\n{found.hits.round({'LOG10P': 2}).to_string(index=False)}")


@app.command()
def gpu(
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="gpu (the default), gpu:1 or gpu:all.")
    ] = None,
    scale: Annotated[
        float, typer.Option(metavar="X", min=0.01, help="Multiply the sizes of the data by this.")
    ] = 1.0,
) -> None:
    """Time a large fit, a bootstrap and a scan on the CPU and a GPU, and check that they agree."""
    with plain_errors():
        start_jax()
        from qcjax.cli.demo_gpu import TOLERANCE, compare
        from qcjax.runtime.devices import find_devices
        from qcjax.runtime.threads import cores

        try:
            devices = find_devices(device or "gpu")
        except InputError as error:
            # Whether there is a GPU is part of the question, unless the user has named one.
            if device is not None:
                raise
            print(f"No GPU was found, so there is nothing to compare.\n{error}")
            return
        names = ", ".join(f"{each} ({each.device_kind})" for each in devices)
        print(
            f"Comparing the CPU, with {counted(cores(), 'core')}, and {names}. This takes some "
            "minutes.\nA first run compiles its kernels, or on the CPU may load them from disk. A "
            "warm run repeats it."
        )
        if not compare(devices, scale):
            print(f"\nSome results differ by over {TOLERANCE} standard errors. That is a bug.")
            raise typer.Exit(DISAGREED)
        print("\nAll the results agree.")
