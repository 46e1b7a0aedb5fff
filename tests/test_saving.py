import json
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import robust_regression
from robust_regression import RobustLinearRegression as Model
from robust_regression import load
from robust_regression.datasets import load_flights

DATA = Path(__file__).parent / "data"


@pytest.fixture(params=[1, 2])
def text(request, tmp_path):
    load(DATA / "model-v1.json").save(tmp_path / "new.json")
    return (DATA / "model-v1.json" if request.param == 1 else tmp_path / "new.json").read_text()


def test_each_version_opens(text, tmp_path):
    (tmp_path / "model.json").write_text(text)
    model, flights = load(tmp_path / "model.json"), load_flights()
    expected = json.loads((DATA / "model-v1-expected.json").read_text())
    np.testing.assert_allclose(model.predict(flights[:5]), expected["predictions"])
    assert len(model.flagged(flights)) == expected["flagged"]
    assert "origin[T.JFK]" in str(model.summary())


def test_the_format_names_no_class(tmp_path):
    sources = "".join(path.read_text() for path in Path(robust_regression.__file__).parent.rglob("*.py"))
    load(DATA / "released" / "every-step.json").save(tmp_path / "model.json")
    words = set(re.findall(r'"(\w+)"', (tmp_path / "model.json").read_text()))
    assert {"pull", "decay"} <= words and not words & set(re.findall(r"^class (\w+)", sources, re.M))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[1]", "not written by"),
        (lambda text: re.sub(r'"version": \d', '"version": 99', text), "newer"),
        (lambda text: text.replace('"errors"', '"erorrs"'), "damaged"),
        (lambda text: re.sub('"Units"|"cut"', '"Popen"', text), "damaged"),
        (lambda text: re.sub('"RobustLinearRegression"|"linear"', '"other"', text), "damaged"),
        (lambda text: re.sub(r'("scale": (\{[^}]*"values": )?\[)', r"\g<1>1, ", text), "damaged"),
        (lambda text: text.replace("scale(dep_delay)", "I(__import__('os').mkdir('ran'))"), "not allowed"),
        (lambda text: text.replace("scale(dep_delay)", "np.load('ran')"), "not allowed"),
    ],
)
def test_damaged_files_are_refused(text, tmp_path, monkeypatch, damage, words):
    monkeypatch.chdir(tmp_path)
    Path("model.json").write_text(damage(text))
    with pytest.raises(ValueError, match=words):
        load("model.json")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("head", "size", "tail", "words"),
    [
        (b"a,b\n", 2**27, b"}", "not written by"),
        (b'{"format": "robust_regression"', 2**27, b"1, ", "cut short"),
        (b'{"format": "robust_regression"', 2**27, b"}", "not text"),
        (b'{"format": "robust_regression"', 2**33, b"}", "limit"),
    ],
)
def test_a_huge_file_is_refused_without_being_read_whole(tmp_path, head, size, tail, words):
    with open(tmp_path / "model.json", "wb") as file:
        file.write(head)
        file.seek(size)
        file.write(tail)
    tracemalloc.start()
    with pytest.raises(ValueError, match=words):
        load(tmp_path / "model.json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_a_large_model_that_was_laid_out_again_still_opens(text, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(text), indent=2000, sort_keys=True))
    assert (tmp_path / "model.json").stat().st_size > 2**20
    assert load(tmp_path / "model.json").intercept_ == load(DATA / "model-v1.json").intercept_


def test_a_failed_save_leaves_the_old_file(table, tmp_path, monkeypatch):
    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr("os.fsync", lambda number: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        Model(formula="y ~ a").fit(table).save(tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("options", [{"cells": "repair", "missing": "drop"}, {"cells": "keep", "missing": "impute"}])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_a_loaded_model_fills_only_the_cells_that_it_was_asked_to(options, tmp_path):
    flights = load_flights()[["distance", "air_time", "arr_delay"]].dropna()[:600]
    model = Model(formula="arr_delay ~ distance + air_time", **options).fit(flights)
    model.save(tmp_path / "model.json")
    new = flights[:2].assign(air_time=[99_999, np.nan])
    np.testing.assert_allclose(load(tmp_path / "model.json").predict(new), model.predict(new))
