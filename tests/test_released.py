"""All that a release offered is still there. tests/released/ has a record of each."""

import hashlib
import json
from pathlib import Path

import pytest
from surface import surface

HERE = Path(__file__).parent
# Defaults that now depend on the formula. The released outputs show that they mean the same.
SETTLED_LATER = {("qcjax.fit", "covariance"): "None", ("qcjax fit", "--covariance"): "None"}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.fixture(params=sorted((HERE / "released").glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def positional(parameters):
    return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]


def test_names_and_signatures(released, today):
    assert not released["names"].keys() - today["names"].keys()
    for name, before in released["names"].items():
        if before is None:
            continue
        now = today["names"][name]
        defaults = {parameter: default for parameter, _, default in now}
        assert positional(now)[: len(positional(before))] == positional(before), name
        for parameter, _, default in before:
            assert parameter in defaults, (name, parameter)
            same = SETTLED_LATER.get((name, parameter), default)
            assert (defaults.pop(parameter) == same) or default is None, (name, parameter)
        assert None not in defaults.values(), f"{name} has a new argument with no default"


def test_commands_and_flags(released, today):
    for command, before in released["flags"].items():
        now = today["flags"][command]
        for flag, (required, default) in before.items():
            default = SETTLED_LATER.get((command, flag), default)
            assert flag in now and (required or now[flag] == [False, default]), (command, flag)
        assert not any(now[flag][0] for flag in now.keys() - before.keys()), command


def test_columns_and_keys_keep_their_places(released, today):
    for name, before in released["outputs"].items():
        assert today["outputs"][name][: len(before)] == before, name


def test_stored_files_are_untouched():
    listed = (HERE / "released" / "saved.sha256").read_text().splitlines()
    assert listed
    for digest, name in map(str.split, listed):
        assert hashlib.sha256((HERE / name).read_bytes()).hexdigest() == digest, name
