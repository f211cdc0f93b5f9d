"""The heterogeneous-stock mice of Valdar et al. (2006), from Debian's gemma-doc."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd

SOURCE = Path("/usr/share/doc/gemma/example")


def available():
    if not (found := (SOURCE / "mouse_hs1940.bed.gz").exists()):
        print("Skipped the mice: they are not installed. On Debian: apt-get install gemma-doc")
    return found


def unpack(folder):
    """Writes mice.bed and its kin. Returns the traits, the variants and their calls."""
    import bed_reader

    for end in ("bed", "bim", "fam"):
        packed = (SOURCE / f"mouse_hs1940.{end}.gz").read_bytes()
        (folder / f"mice.{end}").write_bytes(gzip.decompress(packed))
    people = pd.read_csv(folder / "mice.fam", sep=r"\s+", header=None, dtype={0: str, 1: str})
    traits = people[[0, 1, 5, 10]].set_axis(["FID", "IID", "CD8", "MCH"], axis=1)
    with bed_reader.open_bed(folder / "mice.bed") as bed:
        variants = pd.DataFrame({"CHROM": bed.chromosome.astype(int), "ID": bed.sid})
        return traits, variants.assign(POS=bed.bp_position), bed.read(dtype=np.int8)
