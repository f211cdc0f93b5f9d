"""--remove and --exclude, with the files that regenie and plink2 take or write."""

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same_results

import qcjax as qc
from qcjax.gwas.cohort.lookup import Named, in_remove
from qcjax.gwas.execution.checkpoints import Checkpoints
from qcjax.gwas.reports.files import read_results
from qcjax.gwas.reports.log import Log

PEOPLE = pd.DataFrame({"FID": list("1122ff"), "IID": ["1", "2", "1", "2", "id2", "ID_2"]})


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1 2\n2 1\n", [1, 2]),
        ("1 1\n", [0]),
        ("1,2\n", [1]),
        ("2\t2\t0\t0\t1\t-9\r\n", [3]),
        ("#FID\tIID\tSID\nf\tid2\t0\n", [4]),
        ("#IID\nid2\n", [4]),
        ("id2\n", [4]),
        ("id2\nID_2\n", [4, 5]),
        ("#FID\tIID\n", []),
        ("", []),
    ],
)
def test_layouts_of_remove(text, rows, tmp_path):
    (path := tmp_path / "list").write_text(text)
    assert np.flatnonzero(in_remove(Named("p", PEOPLE), path, Log(None))).tolist() == rows


def test_a_table_of_people_to_remove_may_be_empty():
    assert in_remove(Named("p", PEOPLE), PEOPLE[2:3], Log(None)).sum() == 1
    assert not in_remove(Named("p", PEOPLE), PEOPLE[:0], Log(None)).any()


def test_the_command_gives_the_results_of_a_smaller_file(cohort, command, tmp_path):
    (people := tmp_path / "people").write_text("".join(f"{k} {k}\n" for k in cohort.ids[:9]))
    (variants := tmp_path / "variants").write_text("rs0\nrs1\n1:600000:C:T\n")
    result = command(*cohort.words(tmp_path / "r"), "--remove", people, "--exclude", variants)
    assert "9 in --remove" in result.output and "leaves out 3 of 300" in result.output
    wanted = cohort.scan(cohort.write_bed("smaller", slice(9, None), slice(3, None))).table
    found = read_results(tmp_path / "r.tsv")
    assert_same_results(found.drop(columns="NOTE"), wanted.drop(columns="NOTE"))


def test_leaving_out_overrides_choosing(cohort):
    found = cohort.scan(
        extract=["rs0", "rs1"], exclude=["rs0"], keep=cohort.ids[1:], remove=cohort.ids[:3]
    ).table
    assert found.ID.tolist() == ["rs1"] and found.N.item() == np.isfinite(cohort.g[3:, 1]).sum()
    with pytest.raises(qc.InputError, match=r"No variant is left.*--exclude leaves out 1"):
        cohort.scan(extract=["rs0"], exclude=["rs0"])
    with pytest.raises(qc.InputError, match=r"No sample.*1001 in --remove"):
        cohort.scan(remove=cohort.ids)


def test_checkpoints_belong_to_their_lists(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoints, "discard", lambda self: None)
    monkeypatch.setattr("qcjax.gwas.reports.destination.write_summaries", lambda *_: [])
    given = {"out": tmp_path / "r", "refit": "none", "remove": ["00001"], "exclude": ["rs1"]}
    cohort.scan(**given).files[0].unlink()
    for change, named in [({"remove": ["00002"]}, "samples"), ({"exclude": ["rs2"]}, "variants")]:
        with pytest.raises(qc.InputError, match=f"have changed: .*{named}"):
            cohort.scan(**given | change)
    assert "Resuming: 1 of 1" in repr(cohort.scan(**given))
