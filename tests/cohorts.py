"""A small cohort on disk. bed-reader writes it, so that the package's reading is checked."""

import bed_reader
import numpy as np
import pandas as pd
from simulated import trait_table

import qcjax as qc

N, COUNT, HIT = 1_001, 300, 7
TRAITS = "a:gaussian,b:bernoulli,c:poisson"


class Cohort:
    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(0), folder
        self.g = rng.binomial(2, rng.uniform(0.1, 0.9, COUNT), (N, COUNT)).astype(float)
        self.ids = [f"{k:05d}" for k in range(N)]
        self.table = trait_table(N).assign(IID=self.ids)
        self.table["a"] += 0.6 * self.g[:, HIT]
        self.g[rng.random(self.g.shape) < 0.02] = np.nan
        self.variants = pd.DataFrame(
            {
                "CHROM": np.repeat(["1", "2", "X"], COUNT // 3),
                "POS": 200_000 * (1 + np.arange(COUNT)),
                "ID": [f"rs{k}" for k in range(COUNT)],
            }
        )
        self.bed = self.write_bed("all")
        self.pheno = self.write("pheno", self.table[["IID", "a", "b", "c"]])
        self.covar = self.write("covar", self.table[["IID", "x"]])

    def write_bed(self, name, rows=slice(None), columns=slice(None)):
        variants, ids = self.variants[columns], np.array(self.ids)[rows]
        properties = {
            "fid": ids,
            "iid": ids,
            "sid": variants.ID,
            "chromosome": variants.CHROM,
            "bp_position": variants.POS,
        }
        properties |= {"allele_1": ["T"] * len(variants), "allele_2": ["C"] * len(variants)}
        bed_reader.to_bed(
            path := self.folder / f"{name}.bed",
            np.ascontiguousarray(self.g[rows][:, columns]),
            properties,
        )
        return path

    def write_vcf(self, name, columns=slice(None), dosages=None):
        """`dosages` has a column for each of the chosen variants."""
        header = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"
        lines = [[*header.split(), *self.ids]]
        calls = np.array(["0/0", "0|1", "1/1", "./."])[np.nan_to_num(self.g, nan=3).astype(int)]
        for k, site in enumerate(self.variants[columns].to_numpy(str)):
            field, cells = "GT", calls[:, columns][:, k]
            if dosages is not None:
                field, cells = "GT:DS", map("{}:{:.4f}".format, cells, dosages[:, k])
            lines.append([*site, "C", "T", ".", ".", ".", field, *cells])
        text = '##fileformat=VCFv4.2\n##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
        text += "".join("\t".join(line) + "\n" for line in lines)
        (path := self.folder / f"{name}.vcf").write_text(text)
        return path

    def write(self, name, table, sep="\t"):
        table.to_csv(path := self.folder / f"{name}.txt", sep=sep, index=False, na_rep="NA")
        return path

    def scan(self, genotypes=None, pheno=None, **more):
        more = {"traits": TRAITS, "covar": self.covar, **more}
        return qc.scan(
            self.bed if genotypes is None else genotypes,
            self.pheno if pheno is None else pheno,
            **more,
        )

    def words(self, out):
        return [
            "gwas",
            "--bfile",
            self.folder / "all",
            "--pheno",
            self.pheno,
            "--covar",
            self.covar,
            "--traits",
            TRAITS,
            "--out",
            out,
        ]


def assert_same_results(found, wanted, atol=1e-4):
    pd.testing.assert_frame_equal(
        found.reset_index(drop=True),
        wanted.reset_index(drop=True),
        rtol=1e-4,
        atol=atol,
        check_dtype=False,
    )
