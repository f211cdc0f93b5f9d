"""An option that a user gives to a scan either has its effect or says that it had none."""

import contextlib
import functools
import inspect
import io
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import TRAITS, N

import qcjax as qc
from qcjax.cli.gwas import gwas
from qcjax.gwas.execution import jobs, workers
from tests.gwas.cohort.test_scan_inputs import write_bgen

OPTIONS = [n for n, p in inspect.signature(qc.scan).parameters.items() if p.default is not p.empty]
CHANGES, SAYS, WARNS, REFUSED = "changes", "says", "warns", "refused"
# For each option: a setting, a value, and what must come of it. "@name" is one of the `inputs`.
CASES = {
    "covar": [("plain", "@covar", CHANGES), ("own covariate", "@covar", WARNS)],
    "covariates": [("plain", ["x"], CHANGES)],
    "categorical": [("levels", ["site"], CHANGES), ("labels", ["town"], SAYS)],
    "covariance": [
        ("traits", "independent", CHANGES),
        ("plain", "unstructured", WARNS),
        ("plain", "independent", SAYS),
    ],
    "rank": [
        ("traits", 1, CHANGES),
        ("traits", 3, SAYS),
        ("plain", 1, WARNS),
        ("visits", 1, WARNS),
    ],
    "repeated": [("rows", True, CHANGES)],
    "time": [("ar1", "t", CHANGES), ("visits", "t", WARNS), ("plain", "x", REFUSED)],
    "minus_nine": [("nines", "missing", CHANGES), ("plain", "missing", WARNS)],
    "binary_coding": [("012", "12", CHANGES), ("traits", "01", SAYS), ("plain", "12", WARNS)],
    "read_options": [
        ("file", {"missing": ["-99"]}, CHANGES),
        ("file", {"missing": ["-77"]}, WARNS),
        ("file", {"sheet": "one"}, WARNS),
        ("file", {"text": ["absent"]}, WARNS),
        ("plain", {"missing": ["-99"]}, WARNS),
    ],
    "sample": [("bgen", "@names", CHANGES), ("plain", "@names", WARNS), ("vcf", "@names", WARNS)],
    "vcf_field": [("vcf", "GT", CHANGES), ("vcf", "DS", SAYS), ("plain", "GT", WARNS)],
    "keep": [("plain", "@most", CHANGES), ("plain", "@everyone", SAYS)],
    "remove": [("plain", ["00003"], CHANGES), ("plain", [], SAYS), ("plain", ["3"], WARNS)],
    "exclude": [("plain", ["rs0"], CHANGES), ("plain", [], SAYS), ("plain", ["rs0x"], WARNS)],
    "extract": [("plain", ["rs0"], CHANGES), ("plain", [f"rs{k}" for k in range(12)], SAYS)],
    "chromosomes": [("genome", "2", CHANGES), ("plain", "1-22", SAYS), ("plain", "1,7", WARNS)],
    "region": [("plain", "1:1-900000", CHANGES), ("plain", "1:1-9000000", SAYS)],
    "min_mac": [("plain", 400, CHANGES), ("plain", 6, SAYS), ("plain", 1, SAYS)],
    "min_carriers": [("gaps", 400, CHANGES), ("gaps", 6, SAYS), ("plain", 400, WARNS)],
    "max_missing": [("plain", 0.02, CHANGES), ("plain", 0.5, SAYS)],
    "min_info": [
        ("dosages", 0.8, CHANGES),
        ("dosages", 0.01, SAYS),
        ("plain", 0.8, WARNS),
        ("array", 0.8, WARNS),
        ("bgen", 0.8, WARNS),
    ],
    "refit": [("plain", "none", CHANGES), ("related", "all", WARNS)],
    "refit_threshold": [
        ("plain", 0.5, CHANGES),
        ("no hit", 1e-6, SAYS),
        ("no hit", 1e-9, SAYS),
        ("no refit", 0.5, WARNS),
        ("related", 0.5, WARNS),
    ],
    "threshold": [("plain", 1e-300, CHANGES)],
    "out": [("plain", "@out", CHANGES)],
    "ssf": [("out", True, CHANGES), ("plain", True, WARNS)],
    "overwrite": [("again", True, CHANGES), ("out", True, SAYS), ("plain", True, WARNS)],
    "ref_allele": [("ssf", "effect", CHANGES), ("out", "effect", WARNS), ("plain", "other", WARNS)],
    "stream": [("out", True, CHANGES), ("plain", True, REFUSED)],
    "block_size": [("plain", 5, CHANGES)],
    "workers": [("plain", 2, CHANGES), ("client", 2, REFUSED)],
    "client": [("plain", "@client", CHANGES)],
    "device": [("plain", "cpu", CHANGES)],
    "precision": [("plain", "float64", CHANGES)],
    "progress": [("plain", True, CHANGES)],
    "log": [("plain", print, CHANGES)],
    "autosomes": [("numbered", 29, CHANGES), ("plain", 29, SAYS)],
    "related": [("second", True, CHANGES)],
    "model_variants": [("related", "@markers", CHANGES), ("plain", "@markers", REFUSED)],
    "model_genotypes": [("related", "@array", CHANGES), ("plain", "@array", REFUSED)],
    "model_file": [("related", "@model", CHANGES), ("plain", "@model", REFUSED)],
    "rank_normal": [("plain", True, CHANGES), ("binary", True, REFUSED)],
    "condition": [("plain", "rs7", CHANGES), ("plain", "rs7x", REFUSED)],
    "random": [("visits", "1", CHANGES), ("plain", "1", REFUSED)],
    "by_time": [("timed", True, CHANGES), ("visits", True, REFUSED)],
}


@pytest.fixture(scope="module")
def inputs(cohort):
    names = cohort.write("audit-names", pd.DataFrame({"IID": [*cohort.ids[1:], "new"]}))
    return {
        "@covar": cohort.table[["IID"]].assign(z=cohort.table.c),
        "@names": names,
        "@most": cohort.ids[5:],
        "@everyone": cohort.ids,
        "@markers": [f"rs{k}" for k in range(30, 170)],
        "@array": cohort.write_bed("audit-array", columns=slice(20, 180)),
        "@client": object(),
    }


@pytest.fixture(scope="module")
def settings(cohort, inputs):
    """The arguments to which an option is added, beyond those of the plain scan."""
    table, rng = cohort.table, np.random.default_rng(0)
    table = table.assign(site=np.arange(N) % 3, town=np.resize(["n", "s", "e"], N))
    first = cohort.write_bed("audit", columns=slice(12))
    numbered = cohort.write_bed("audit-24", columns=slice(12))
    bim = numbered.with_suffix(".bim")
    bim.write_text(re.sub(r"(?m)^1\s", "26\t", bim.read_text()))
    # The first two visits are alike and the last is not, so that their spacing matters.
    noise = rng.normal(size=(3, N)) + 0.5 * np.outer([1, 1, 0], rng.normal(size=N))
    rows = pd.concat(table.assign(t=t, a=a) for t, a in zip((0, 1, 5), noise, strict=True))
    visits = {"pheno": rows, "repeated": True, "refit": "none"}
    second = {"genotypes": cohort.bed, "extract": ["rs150", "rs151"]}
    g = np.nan_to_num(cohort.g[:, :12])
    return {
        "plain": {"genotypes": first, "pheno": table, "traits": "a:gaussian"},
        "own covariate": {"covariates": ["x"]},
        "levels": {"covariates": ["site"], "refit": "none"},
        "labels": {"covariates": ["town"], "refit": "none"},
        "traits": {"traits": TRAITS, "covar": cohort.covar, "refit": "none"},
        "gaps": {
            "traits": TRAITS,
            "covar": cohort.covar,
            "refit": "none",
            "pheno": table.assign(a=table.a.mask(table.index < 30)),
        },
        "binary": {"traits": "b:bernoulli"},
        "012": {
            "traits": "b:bernoulli",
            "pheno": table.assign(b=(table.b + 1) * (table.index > 9)),
        },
        "nines": {"pheno": table.assign(a=table.a.mask(table.index < 9, -9))},
        "file": {
            "pheno": cohort.write("audit", table.assign(a=table.a.mask(table.index < 9, -99)))
        },
        "rows": {"pheno": rows, "refit": "none"},
        "visits": visits,
        "ar1": visits | {"covariance": "ar1"},
        "timed": visits | {"time": "t"},
        "genome": {"genotypes": cohort.bed, "refit": "none"},
        "numbered": {"genotypes": numbered},
        "bgen": {"genotypes": write_bgen(cohort, "audit", cohort.g), "extract": ["rs0", "rs1"]},
        "vcf": {"genotypes": cohort.write_vcf("audit", slice(12), 0.1 + 0.9 * g)},
        "array": {"genotypes": g},
        "dosages": {"genotypes": g.mean(axis=0) + 0.7 * (g - g.mean(axis=0))},
        "no hit": {"extract": ["rs0"]},
        "no refit": {"refit": "none"},
        "second": second,
        "related": second | {"related": True},
        "out": {"out": "@out"},
        "again": {"out": "@taken"},
        "ssf": {"out": "@out", "ssf": True},
        "client": {"client": "@client"},
    }


@pytest.fixture(scope="module")
def outcome(settings, inputs):
    """Gives a scan's log, and all else that a user could notice of it; None if it is refused."""

    def run(setting, **option):
        schedule, log, printed = [], [], io.StringIO()

        def on_threads(scanner, waiting, cluster):
            # Other tests start Dask. This one needs only to see that it would be asked.
            schedule.extend([len(waiting), cluster.client, cluster.workers, scanner.device])
            return workers.results_of(scanner, waiting, workers.Cluster(None, None))

        with (
            tempfile.TemporaryDirectory() as name,
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
        ):
            patch.setattr(jobs, "results_of", on_threads)
            patch.setattr("qcjax.gwas.reports.destination.write_summaries", lambda *_: [])
            (Path(name) / "taken.tsv").touch()
            known = inputs | {f"@{file}": Path(name) / file for file in ("out", "taken", "model")}
            given = {"log": log.append} | settings["plain"] | settings[setting] | option
            given = {k: known.get(v, v) if isinstance(v, str) else v for k, v in given.items()}
            try:
                found = qc.scan(**given)
            except qc.InputError as error:
                return [str(error)], None
            files = {
                path.name: path.suffix == ".tsv" and path.read_text()
                for path in Path(name).iterdir()
            }
            streamed = "table" not in vars(found)
            tables = found.table.to_csv(), found.leads.to_csv()
        return found.log, (tables, files, streamed, schedule, printed.getvalue())

    return run


@pytest.fixture(scope="module")
def without(outcome):
    return functools.cache(outcome)


@pytest.mark.filterwarnings("ignore::qcjax.FitWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("option", OPTIONS)
def test_an_option_has_its_effect_or_says_that_it_had_none(option, outcome, without):
    assert option in CASES, "Give a new option a case where it applies, and any where it does not."
    assert CHANGES in [expected for *_, expected in CASES[option]]
    flags = {"chromosomes": "--chr", "read_options": "(read_options|--missing|--sheet|text=)"}
    flag = flags.get(option, f"--{option.replace('_', '-')}")
    for setting, value, expected in CASES[option]:
        log, result = outcome(setting, **{option: value})
        pattern = rf"{flag}(?![\w-]).* (had no effect|(skipped|chose) no variant)"
        said = [line for line in log if re.search(pattern, line)]
        if expected == REFUSED:
            assert result is None and re.search(f"{flag}|{option}", log[0]), (setting, log)
        elif expected == CHANGES:
            assert result is not None and not said, (setting, log)
            assert result != without(setting)[1], (setting, log)
        else:
            assert result is not None and said, (setting, log)
            assert any(line.startswith("Warning") for line in said) == (expected == WARNS), said
            assert result == without(setting)[1], setting


def test_every_flag_of_the_command_is_an_option_with_cases():
    others = {"bfile", "pfile", "bgen", "vcf", "pheno", "traits", "scheduler"}
    reading = {"missing", "separator", "decimal", "encoding", "sheet"}
    assert set(inspect.signature(gwas).parameters) - others - reading <= set(CASES) == set(OPTIONS)


def test_min_info_names_the_files_that_have_only_hard_calls(cohort, settings):
    dosages = write_bgen(cohort, "audit-soft", 0.2 + 0.8 * np.nan_to_num(cohort.g))
    files = [settings["plain"]["genotypes"], dosages, settings["bgen"]["genotypes"]]
    given = settings["plain"] | {"genotypes": files, "extract": ["rs0", "rs1"]}
    with pytest.warns(qc.FitWarning, match="--min-info had no effect on") as caught:
        found = qc.scan(**given, min_info=0.9)
    assert [re.search(r"[\w-]+\.b\w+", str(each.message))[0] for each in caught] == [
        "audit.bed",
        "audit.bgen",
    ]
    assert list(found.table.NOTE == "LOW_INFO") == [False, False, True, True, False, False]


def test_words_of_a_trait_that_are_passed_over(settings):
    with pytest.warns(qc.FitWarning, match="'log' had no effect"):
        qc.scan(**settings["plain"] | {"traits": "a:gaussian:identity:log"})


def test_a_flag_that_is_given_twice(cohort, command, tmp_path):
    words = [*cohort.words(tmp_path / "r"), "--chr", "1", "--chr", "9", "--bfile", "a", "--ssf"]
    output = command(*words, "--ssf").output
    assert re.findall(r"(\S+) is given 2 times", output) == ["--chr"]


def test_another_programs_log_is_kept(settings, tmp_path, monkeypatch):
    monkeypatch.setattr("qcjax.gwas.reports.destination.write_summaries", lambda *_: [])
    (tmp_path / "r.log").write_text("PLINK v2")
    for _ in range(2):
        qc.scan(**settings["plain"], out=tmp_path / "r")
        (tmp_path / "r.tsv").unlink()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.log", "r.log.old"]
    assert (tmp_path / "r.log.old").read_text() == "PLINK v2"
