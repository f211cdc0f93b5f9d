"""One scan of the paper's size: 80,000 people, 470,228 variants, 3 traits and 600 true hits.

It writes 9.4 GB to the temporary folder.
"""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.shared import biobank
from benchmarks.shared import common as c

if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine()
    samples, count, hits = (2_000, 2_000, 3) if args.quick else (80_000, 470_228, 600)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _, planted = biobank.write_biobank(folder, samples, count, hits)
        words = ["--bfile", folder / "all", "--traits", biobank.TRAITS, "--out", folder / "scan"]
        words += ["--device", args.device] if args.device else []
        seconds, peak, printed = c.process(c.QCJAX, "gwas", *biobank.inputs(folder), *words)
        found = set(pd.read_csv(folder / "scan.tsv", sep="\t").query("LOG10P > 7.30103").ID)
        redraw = c.process(c.QCJAX, "plot", folder / "scan.tsv")[0]
    print(printed)
    print(
        f"{seconds:.0f} s and {peak:.2f} GB. Found {len(found & planted)} of {hits} planted "
        f"variants, and {len(found - planted)} others."
    )
    print(f"`qcjax plot` took {redraw:.1f} s.")
