"""`qcjax gwas` and `qcjax plot`."""

import glob
from pathlib import Path
from typing import Annotated, Any

import typer

from qcjax.cli import options as o
from qcjax.cli.process import plain_errors, start_jax
from qcjax.cli.repeats import WarnsOfRepeats
from qcjax.errors import InputError, no_copula_in_scans


class ScanCommand(WarnsOfRepeats):
    """A command that says why it lacks the flags of the Gaussian copula, which `fit` has."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if {word.partition("=")[0] for word in args} & {"--copula", "--correlation"}:
            with plain_errors():
                raise no_copula_in_scans()
        return super().parse_args(ctx, args)


def _option(panel: str, metavar: str | None, purpose: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=purpose, rich_help_panel=panel)


# The headings under which --help lists the flags.
IN, MODEL, CHOOSE, OUT, RUN = "Input", "Model", "Samples and variants", "Output", "Running"
KIN = "Relatives"
_SEVERAL = "Repeat it, or use * for several files."
Threshold = Annotated[float, _option(OUT, "P", "The p-value for lead variants.")]


def _files(given: list[str] | None, suffix: str = "") -> list[str]:
    """The files that a repeated flag names, with the suffix added and wildcards expanded.

    A name that matches nothing is kept, so that the error about the missing file can show it.
    """
    found = []
    for name in given or []:
        name = name if name.endswith(suffix) else name + suffix
        # By length first, so that chr2 comes before chr10.
        matches = sorted(glob.glob(name), key=lambda path: (len(path), path))
        found += [name] if Path(name).exists() else matches or [name]
    return found


def scan_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `qcjax.scan` for the flags of `gwas`. Most keep their names and values."""
    files = [
        *_files(given.pop("bfile"), ".bed"),
        *_files(given.pop("pfile"), ".pgen"),
        *_files(given.pop("bgen"), ".bgen"),
        *_files(given.pop("vcf")),
    ]
    if not files:
        raise InputError("Give the genotypes, with --bfile, --pfile, --bgen or --vcf.")
    reading = {
        name: given.pop(name) for name in ("missing", "separator", "decimal", "encoding", "sheet")
    }
    client, covariates, covariance = (
        given.pop("scheduler"),
        given["covariates"],
        given["covariance"],
    )
    return given | {
        "genotypes": files,
        "traits": o.composed(given["traits"]),
        "model_genotypes": _files(given["model_genotypes"]) or None,
        "covariates": None if covariates is None else o.listed(o.composed(covariates)),
        "categorical": o.listed(o.composed(given["categorical"])),
        "covariance": covariance and o.covariance_argument(covariance),
        "read_options": {name: value for name, value in reading.items() if value},
        "client": client,
        "log": lambda line: print(line, flush=True),
    }


def gwas(
    pheno: Annotated[Path, _option(IN, "FILE", "IDs and traits.")],
    traits: Annotated[str, _option(IN, "LIST", "Such as bmi:gaussian,smoker:bernoulli.")],
    out: Annotated[Path, _option(OUT, "PREFIX", "For PREFIX.tsv, the plots and the log.")],
    bfile: Annotated[
        list[str] | None, _option(IN, "PREFIX", f"PLINK .bed, .bim and .fam. {_SEVERAL}")
    ] = None,
    pfile: Annotated[
        list[str] | None, _option(IN, "PREFIX", f"PLINK 2 .pgen, .pvar and .psam. {_SEVERAL}")
    ] = None,
    bgen: Annotated[list[str] | None, _option(IN, "FILE", f"BGEN 1.1 to 1.3. {_SEVERAL}")] = None,
    vcf: Annotated[
        list[str] | None, _option(IN, "FILE", f"VCF, .vcf.gz or BCF; no index needed. {_SEVERAL}")
    ] = None,
    vcf_field: Annotated[
        str | None, _option(IN, "FIELD", "GT for calls. Default: DS where there is one, else GT.")
    ] = None,
    sample: Annotated[
        Path | None, _option(IN, "FILE", "A BGEN's .sample file or IDs; a VCF's sexes.")
    ] = None,
    covar: Annotated[Path | None, _option(IN, "FILE", "IDs and covariates.")] = None,
    minus_nine: Annotated[
        str | None, _option(IN, "HOW", "Whether -9 is `missing` or a `value`.")
    ] = None,
    binary_coding: Annotated[
        str | None, _option(IN, "CODE", "12: control 1, case 2, missing 0.")
    ] = None,
    covariates: Annotated[
        str | None, _option(MODEL, "LIST", "Columns of either file. Default: all of --covar.")
    ] = None,
    categorical: Annotated[
        str | None, _option(MODEL, "LIST", "Covariates whose numbers are labels.")
    ] = None,
    covariance: Annotated[
        str | None,
        _option(
            MODEL,
            "NAME",
            "unstructured, or independent for the GEE-like test; or any of `qcjax fit`.",
        ),
    ] = None,
    rank: Annotated[
        int | None, _option(MODEL, "N", "Limit the rank of an unstructured Gamma.")
    ] = None,
    repeated: Annotated[
        bool, _option(MODEL, None, "One trait, with a row for each visit.", "--repeated")
    ] = False,
    time: Annotated[str | None, _option(MODEL, "COL", "The time of each visit.")] = None,
    refit: Annotated[
        str, _option(MODEL, "WHICH", "Likelihood ratio tests: hits, all, none or algorithm1.")
    ] = "hits",
    refit_threshold: Annotated[
        float, _option(MODEL, "P", "The p-value for hits, or at which algorithm1 stops.")
    ] = 5e-8,
    keep: Annotated[Path | None, _option(CHOOSE, "FILE", "Samples to keep.")] = None,
    remove: Annotated[Path | None, _option(CHOOSE, "FILE", "Samples to leave out.")] = None,
    extract: Annotated[
        Path | None, _option(CHOOSE, "FILE", "Variants to test, by ID or position.")
    ] = None,
    exclude: Annotated[
        Path | None, _option(CHOOSE, "FILE", "Variants to leave out, also of --related's model.")
    ] = None,
    chromosomes: Annotated[str | None, _option(CHOOSE, "LIST", "Such as 1-22,X.", "--chr")] = None,
    region: Annotated[
        str | None, _option(CHOOSE, "CHR:FROM-TO", "In base pairs, ends included.")
    ] = None,
    min_mac: Annotated[float, _option(CHOOSE, "N", "The least minor allele count.")] = 5,
    min_carriers: Annotated[
        float, _option(CHOOSE, "N", "The same, among those who have each trait.")
    ] = 5,
    max_missing: Annotated[float, _option(CHOOSE, "SHARE", "The most missing genotypes.")] = 1.0,
    threshold: Threshold = 5e-8,
    ssf: Annotated[
        bool, _option(OUT, None, "Also write GWAS-SSF for each trait.", "--ssf")
    ] = False,
    overwrite: Annotated[
        bool, _option(OUT, None, "Replace earlier results.", "--overwrite")
    ] = False,
    workers: Annotated[int | None, _option(RUN, "N", "Start a local Dask cluster.")] = None,
    scheduler: Annotated[str | None, _option(RUN, "ADDRESS", "Join a Dask cluster.")] = None,
    block_size: Annotated[int | None, _option(RUN, "N", "Variants in each checkpoint.")] = None,
    device: Annotated[str | None, _option(RUN, "NAME", "cpu, gpu, gpu:1, or all.")] = None,
    precision: Annotated[
        str, _option(RUN, "TYPE", "float32 or float64, for the genotype products.")
    ] = "float32",
    missing: o.Missing = None,
    separator: o.Separator = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    autosomes: Annotated[
        int | None, _option(IN, "N", "Their number, if not 22: 29 for cattle.")
    ] = None,
    ref_allele: Annotated[
        str | None, _option(OUT, "WHICH", "For --ssf, REF is `effect`, `other` or `unknown`.")
    ] = None,
    related: Annotated[
        bool, _option(KIN, None, "Allow for relatives and polygenic background.", "--related")
    ] = False,
    model_variants: Annotated[
        Path | None, _option(KIN, "FILE", "IDs of the variants that measure kinship.")
    ] = None,
    model_genotypes: Annotated[
        list[str] | None, _option(KIN, "PREFIX", f"Other files to take them from. {_SEVERAL}")
    ] = None,
    model_file: Annotated[
        Path | None, _option(KIN, "FILE", "The fitted model: used if it exists, else written.")
    ] = None,
    rank_normal: Annotated[
        bool, _option(MODEL, None, "Give Gaussian traits normal scores.", "--rank-normal")
    ] = False,
    condition: Annotated[
        str | None, _option(MODEL, "IDS", "Variants to adjust for: rs1,1:13:A:C or a file.")
    ] = None,
    random: Annotated[
        str | None, _option(MODEL, "TERMS", "With --repeated, random effects: '1' or '1 + t'.")
    ] = None,
    by_time: Annotated[
        bool, _option(MODEL, None, "Test the level and the slope in --time.", "--by-time")
    ] = False,
    min_info: Annotated[float, _option(CHOOSE, "R2", "The least INFO of dosages.")] = 0.0,
) -> None:
    """Scan a genome with one joint test for all traits. With relatives, give --related.

    After an interruption, the same command resumes.
    """
    given = locals().copy()
    with plain_errors():
        arguments = scan_arguments(given)
        start_jax()
        import qcjax

        qcjax.scan(**arguments, stream=True)


def plot(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="The .tsv of a scan.")],
    out: Annotated[Path | None, _option(OUT, "PREFIX", "By default, that of the results.")] = None,
    threshold: Threshold = 5e-8,
) -> None:
    """Draw a scan's Manhattan and QQ plots again, and list its lead variants."""
    with plain_errors():
        from qcjax.gwas.reports.files import read_results, write_summaries
        from qcjax.gwas.reports.overview import genome_length, overview_of

        if not 0 < threshold <= 1:
            raise InputError(f"--threshold is {threshold}. Give a p-value, such as 5e-8.")
        prefix = out or results.with_name(results.name.removesuffix(".gz").removesuffix(".tsv"))
        table = read_results(results)
        overview = overview_of([table], threshold, genome_length([table]))
        print("Wrote", ", ".join(map(str, write_summaries(overview, prefix))))
