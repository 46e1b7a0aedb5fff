"""What was released keeps working.

Commit 2bdbe66 wrote the models in `data/released`, and 6c771dc those in `data/version-2`. Commit 0bd510e wrote
`data/version-3`, and the lists of names and flags.
"""

import gzip
import importlib
import json
import re
from functools import reduce
from pathlib import Path

import pandas as pd
import pytest
import released

from robust_regression import load
from robust_regression.cli.parser import build_parser

DATA = Path(__file__).parent / "data" / "released"
NAMES = json.loads((DATA / "names.json").read_text())
SAVED = {
    f"{folder}/{name}": record
    for folder in ("released", "version-2", "version-3")
    for name, record in json.loads(gzip.decompress((DATA.parent / folder / "answers.json.gz").read_bytes())).items()
}
CLEANERS = [name for name, record in SAVED.items() if "suspects" in record["answers"]]
MODELS = [name for name in SAVED if name not in CLEANERS]


def opened(name, saved_again, tmp_path):
    """A saved model, and the table to which it was fitted."""
    path = DATA.parent / f"{name}.json"
    model = load(path)
    if saved_again:
        model.save(tmp_path / "model.json")
        model = load(tmp_path / "model.json")
    return model, released.read_table(path.parent)


def assert_same_frames(now, then):
    for part in then:
        pd.testing.assert_frame_equal(pd.DataFrame(now[part]), pd.DataFrame(then[part]), rtol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_every_released_call_still_binds(name):
    module, path = name.split(":")
    now = released.signature(reduce(getattr, path.split("."), importlib.import_module(module)))
    then, by_name = NAMES[name], {argument[0]: argument for argument in now}
    positional = [argument[0] for argument in then if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert [argument[0] for argument in now if argument[1] == "POSITIONAL_OR_KEYWORD"][: len(positional)] == positional
    for argument, _, default in then:
        assert default is None or by_name[argument][2] == default
    added = [argument for argument in now if argument[0] not in [old[0] for old in then]]
    assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


def test_every_released_flag_is_still_there():
    now = released.flags(build_parser())
    for command, flags in json.loads((DATA / "flags.json").read_text()).items():
        for flag, then in flags.items():
            found = now[command][flag]
            assert (found["default"], found["values"]) == (then["default"], then["values"])
            assert set(found["choices"]) >= set(then["choices"])


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_gives_its_answers(name, saved_again, tmp_path):
    model, table = opened(name, saved_again, tmp_path)
    then = SAVED[name]["answers"]
    now = released.answers(model, table, SAVED[name]["case"])
    pd.testing.assert_series_equal(pd.Series(now["predictions"]), pd.Series(then["predictions"]), rtol=1e-9)
    for part in "coefficients", "flagged":
        pd.testing.assert_frame_equal(pd.DataFrame(now[part]), pd.DataFrame(then[part]), rtol=1e-7)
    for key, fact in then["facts"].items():
        # The wording may change, but not the keys or the numbers.
        assert re.findall(r"\d[\d,.]*\d|\d", fact) == re.findall(r"\d[\d,.]*\d|\d", now["facts"][key])
    if "intervals" in SAVED[name]:
        bounds = model.predict_interval(table[::100]).reset_index(drop=True)
        pd.testing.assert_frame_equal(bounds, pd.DataFrame(SAVED[name]["intervals"]), rtol=1e-7)
    if "verdicts" in SAVED[name]:
        assert_same_frames(released.verdicts(model, table, SAVED[name]["case"]), SAVED[name]["verdicts"])


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", CLEANERS)
def test_a_released_cleaner_gives_its_answers(name, saved_again, tmp_path):
    cleaner, table = opened(name, saved_again, tmp_path)
    now, then = released.cleaner_answers(cleaner, table, SAVED[name]["case"]), SAVED[name]["answers"]
    # A cause is not saved, and now needs stronger evidence. It may be withdrawn, but not changed.
    causes = zip(now["suspects"]["cause"], then["suspects"]["cause"], strict=True)
    assert all(cause in ("", released_cause) for cause, released_cause in causes)
    now["suspects"]["cause"] = then["suspects"]["cause"]
    assert_same_frames(now, then)


def assert_holds(now, then):
    """Every key of `then` is in `now` with the same value. A later version may add keys."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        for item, old_item in zip(now, then, strict=True):
            assert_holds(item, old_item)
    else:
        assert now == then


@pytest.mark.parametrize("name", [name for name in SAVED if name.startswith("version-3")])
def test_saving_again_keeps_every_key_and_value(name, tmp_path):
    path = DATA.parent / f"{name}.json"
    load(path).save(tmp_path / "model.json")
    then = json.loads(path.read_text())
    del then["version"]
    assert_holds(json.loads((tmp_path / "model.json").read_text()), then)
