"""`qcjax genes`, which has its own few flags and then those of `qcjax gwas`."""

import copy
import inspect
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from qcjax.cli.gwas import OUT, gwas, scan_arguments
from qcjax.cli.process import plain_errors, start_jax

# These flags of `gwas` are accepted, so that one script can serve both commands, but do nothing.
_HIDDEN = ("refit", "refit_threshold", "ssf", "ref_allele")
# These mean something else for genes.
_REWORDED = {
    "min_mac": "The least minor allele count of a mask.",
    "extract": "Variants that masks may take, by ID or position.",
}


def _option(metavar: str, purpose: str, panel: str = "Genes") -> Any:
    return typer.Option(metavar=metavar, help=purpose, rich_help_panel=panel)


def genes(
    set_list: Annotated[Path, _option("FILE", "regenie's set list, or SAIGE's group file.")],
    anno_file: Annotated[Path | None, _option("FILE", "regenie's annotations.")] = None,
    mask_def: Annotated[Path | None, _option("FILE", "The categories of each mask.")] = None,
    max_af: Annotated[str, _option("LIST", "Cut-offs of minor allele frequency.")] = "0.001,0.01",
    collapse_mac: Annotated[
        float, _option("N", "SKAT takes variants with up to so many minor alleles as one.")
    ] = 10,
    threshold: Annotated[float, _option("P", "The p-value for hits.", OUT)] = 2.5e-6,
    **shared: Any,
) -> None:
    """Test each gene's rare variants, jointly over all traits: burden, SKAT and their combination.

    With relatives, give --related. After an interruption, the same command resumes.
    """
    own = {name: value for name, value in locals().items() if name != "shared"}
    with plain_errors():
        arguments = scan_arguments(shared)
        start_jax()
        import qcjax

        qcjax.scan_genes(**own, **arguments)


def _for_genes(flag: inspect.Parameter) -> inspect.Parameter:
    kind, option = get_args(flag.annotation)
    option = copy.copy(option)
    option.hidden, option.help = flag.name in _HIDDEN, _REWORDED.get(flag.name, option.help)
    return flag.replace(annotation=Annotated[kind, option])


def _signature() -> inspect.Signature:
    """Typer reads the flags from this, so a new flag of `gwas` reaches `genes` by itself."""
    own = {name: p for name, p in inspect.signature(genes).parameters.items() if name != "shared"}
    shared = [p for name, p in inspect.signature(gwas).parameters.items() if name not in own]
    flags = [*own.values(), *map(_for_genes, shared)]
    return inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])


vars(genes)["__signature__"] = _signature()
