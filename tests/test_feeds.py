"""A table that arrives in batches: sources against their own past, `partial_fit`, and the `update` command."""

import json
import pickle
import threading
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.genmod import families

import robust_regression as rr
from robust_regression import RobustLinearRegression as Model
from robust_regression.cli import main
from robust_regression.files.atomic import locked

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
FORMULA = "y ~ a + b + site"


def batch(seed, rows=1600, season=0.0):
    """Eight suppliers that really differ, in a feature and in their offset."""
    rng = np.random.default_rng(seed)
    code = np.arange(rows) % 8
    a = rng.normal(20 + 2 * code, 3)
    b = rng.normal(5, 1, rows)
    signal = (a - 27) / 5 + b - 5 + season
    return pd.DataFrame(
        {
            "supplier": [f"s{each}" for each in code],
            "a": a,
            "b": b,
            "site": rng.choice(["east", "west"], rows),
            "w": rng.integers(1, 4, rows) * (1.0 + seed),
            "y": 10 + signal + 0.4 * (code % 3) + rng.normal(size=rows),
            "n": rng.poisson(np.exp(signal / 3)),
            "cost": rng.gamma(3, np.exp(signal / 3)),
            "label": 1 * (rng.random(rows) < expit(signal)),
            "kind": np.array(list("pqr"))[np.argmax(np.outer(signal, [-1, 0, 1]) + rng.gumbel(size=(rows, 3)), axis=1)],
        }
    )


def spoilt(table, source="s3", **changes):
    wrong = table.supplier == source if source else table.supplier.notna()
    return table.assign(**{name: table[name].mask(wrong, change(table)) for name, change in changes.items()})


def held(verdicts):
    return set(verdicts.index[verdicts.weight < 0.5])


def streamed(model, batches, **given):
    for each in batches:
        model.partial_fit(each, **given)
    return model


@pytest.fixture(scope="module")
def fitted():
    return pickle.dumps(Model(formula=FORMULA, missing="drop").fit(batch(0), sources="supplier"))


@pytest.fixture
def model(fitted):
    return pickle.loads(fitted)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"a": lambda t: t.a * 2.54}, "^a has mean .* another unit"),
        ({"b": lambda t: 5.0}, "^b is always 5,"),
        ({"a": lambda t: t.b, "b": lambda t: t.a}, "swapped"),
        ({"y": lambda t: np.roll(t.y, 8)}, "shuffled"),
        ({"y": lambda t: t.y + 1}, "^y minus its prediction"),
        ({"y": lambda t: np.nan}, "^y is missing or not valid in 100%"),
        ({"b": lambda t: t.b.where(t.index < 800)}, "^b is missing or not valid in 50%"),
        ({"site": lambda t: "west"}, "^site is 'west' in 100%"),
    ],
)
def test_a_fault_is_found_whatever_the_season(model, changes, words):
    verdicts = model.check_sources(spoilt(batch(1, season=0.4), **changes), sources="supplier")
    assert held(verdicts) == {"s3"} == {verdicts.index[0]}
    assert verdicts.reason[:1].str.contains(words).all(), verdicts.reason.iloc[0]


def test_a_change_that_all_sources_share_is_held_against_none(model):
    later = batch(1).eval("b = b + 2").eval("y = y + 2")
    assert not held(model.check_sources(later, sources="supplier"))


def towns(seed, months):
    """Twelve sources whose sizes differ by a factor of 2,000. It seldom rains in the first."""
    rng = np.random.default_rng(seed)
    code = np.repeat(np.arange(12), months)
    a = 2.0**code * rng.normal(100, 10, len(code))
    rain = rng.exponential(size=len(code)) * ((code > 0) | (np.arange(len(code)) % 20 == 19))
    y = a / 5 + rng.normal(0, 200, len(code)) * (1 + code) / 100
    return pd.DataFrame(
        {"supplier": [f"s{each}" for each in code], "a": a, "rain": rain, "year": 2000.0 + seed, "y": y}
    )


@pytest.fixture(scope="module")
def town_model():
    return Model(formula="y ~ a + rain + year").fit(pd.concat([towns(0, 40), towns(1, 40)]), sources="supplier")


def test_a_column_may_be_constant_for_a_good_reason(town_model):
    assert not held(town_model.check_sources(towns(1, 18), sources="supplier"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"a": lambda t: 201.0}, "^a is always 201,"),
        ({"y": lambda t: 40.0}, "^y is always 40,"),
        ({"a": lambda t: t.a / 2.54, "y": lambda t: t.y - t.a / 5 + t.a / 12.7}, "^a has mean"),
    ],
)
def test_a_small_source_is_judged_on_its_own_scale(town_model, changes, words):
    verdicts = town_model.check_sources(spoilt(towns(1, 18), "s1", **changes), sources="supplier")
    assert held(verdicts) == {"s1"}
    assert verdicts.reason[:1].str.contains(words).all(), verdicts.reason.iloc[0]


def test_a_step_that_the_sources_share_is_a_drift_unless_it_is_gross(model):
    for wrong in {"y": lambda t: t.y + 4}, {"y": lambda t: np.random.default_rng(0).permutation(t.y)}:
        assert len(held(model.check_sources(spoilt(batch(1), None, **wrong), sources="supplier"))) == 8
    with pytest.warns(rr.RobustFitWarning, match="passes, but the feed drifts: y minus its prediction has mean 1.[34]"):
        assert not held(model.check_sources(batch(1, season=1.4), sources="supplier"))
    model.partial_fit(batch(1, season=1.4))
    assert not held(model.sources_) and "drifts" in model.batches_.reason[1]


def test_a_saved_model_has_no_real_row(tmp_path):
    X = np.random.default_rng(0).normal(size=(62, 2))
    X[-2:] += 30
    for rows in X[:2], X:
        result = rr.RobustPoissonRegression(0).fit(rows, 1 + np.arange(len(rows)) % 3)._result
        points = result.sketch.points[:, 1:-1] if result.sketch else np.empty((0, 2))
        points = points * result.units.scale + result.units.centre
        assert not np.isclose(points[:, None], rows).all(axis=2).any()

    table = batch(0, 400).assign(supplier=lambda t: t.supplier.mask(t.index == 0, "lone"))
    model = Model(formula="y ~ a + b").fit(table, sources="supplier")
    model.save(tmp_path / "model.json")
    assert "lone" in model.sources_.index
    assert rr.load(tmp_path / "model.json")._result.history.sources.past.complete.min() >= 5


def test_a_mended_file_adds_only_the_source_that_was_held_back(model, tmp_path):
    path = tmp_path / "model.json"
    model.partial_fit(spoilt(batch(1), b=lambda t: 5.0)).save(path)
    batch(1)[::-1].to_parquet(tmp_path / "mended.parquet")
    assert main(["update", str(path), str(tmp_path / "mended.parquet")]) == 3
    updated = rr.load(path)
    assert set(updated.sources_.index) - held(updated.sources_) == {"s3"}
    assert updated.batches_.removed[2] >= 1400


def test_the_figures_of_a_reason_are_those_of_the_table(model):
    later = spoilt(batch(1), a=lambda t: t.a * 2.54)
    now, before = (table.a[table.supplier == "s3"] for table in (later, batch(0)))
    figures = [f"{value:.3g}" for value in (now.mean(), now.std(ddof=0), before.mean(), before.std(ddof=0))]
    expected = "a has mean {} and standard deviation {}, against {} and {} in".format(*figures)
    assert model.check_sources(later, sources="supplier").reason["s3"].startswith(expected)


@pytest.mark.parametrize("without_target", [lambda t: t.drop(columns="y"), lambda t: t.assign(y=np.nan)])
def test_a_batch_needs_no_target(model, without_target):
    assert not held(model.check_sources(without_target(batch(1)), sources="supplier"))
    later = without_target(spoilt(batch(1), b=lambda t: t.b / 60))
    assert held(model.check_sources(later, sources="supplier")) == {"s3"}


def test_silent_new_and_single_sources(model):
    later = batch(1).replace({"supplier": {"s2": "new", "s5": "wrong"}})
    verdicts = model.check_sources(spoilt(later, "wrong", y=lambda t: t.y * 3), sources="supplier")
    assert held(verdicts) == {"wrong"}
    assert set(verdicts.index[verdicts.reason == "sent no rows"]) == {"s2", "s5"}
    alone = later[later.supplier == "s7"]
    assert model.check_sources(alone, sources="supplier").weight.to_dict() == {"s7": 1}
    assert model.check_sources(alone.assign(a=alone.a / 60), sources="supplier").weight.to_dict() == {"s7": 0}


def test_a_fit_names_a_source_that_has_no_target():
    model = Model(formula=FORMULA, missing="drop").fit(spoilt(batch(0), y=lambda t: np.nan), sources="supplier")
    assert model.sources_.reason["s3"] == "y is missing or not valid in 100% of its rows"


@pytest.mark.parametrize("weights", [None, "sampling", "frequency", "precision"])
def test_least_squares_equals_one_fit(weights):
    batches = [batch(seed, rows, season=seed / 10) for seed, rows in enumerate([300, 1, 40, 500])]
    given = {"sample_weight": "w"} if weights else {}
    settings = {"formula": FORMULA, "weight_kind": weights or "sampling"}
    model = streamed(Model(0, **settings), batches, **given)
    table = pd.concat(batches, ignore_index=True)
    expected = smf.wls(FORMULA, table, weights=table.w if weights else 1.0).fit()
    ours = model.coef_table()
    np.testing.assert_allclose(ours.coef, expected.params[ours.index], rtol=1e-9)
    whole = Model(0, **settings).fit(table, **given)
    np.testing.assert_allclose(ours.se, whole.coef_table().se, rtol=0.03)
    for fact in "Noise scale", "Robust R2":
        assert model.summary().facts[fact] == whole.summary().facts[fact]


@pytest.mark.parametrize(
    ("make", "target", "family"),
    [
        (rr.RobustLogisticRegression, "label", families.Binomial()),
        (rr.RobustPoissonRegression, "n", families.Poisson()),
        (rr.RobustGammaRegression, "cost", families.Gamma(families.links.Log())),
    ],
)
def test_other_families_are_near_one_fit_although_the_feed_moves(make, target, family):
    batches = [batch(seed, season=seed / 2) for seed in range(5)]
    ours = streamed(make(0, formula=f"{target} ~ a + b"), batches).coef_table()
    expected = smf.glm(f"{target} ~ a + b", pd.concat(batches, ignore_index=True), family=family).fit(cov_type="HC0")
    assert (abs(ours.coef - expected.params) < 0.25 * expected.bse).all()
    np.testing.assert_allclose(ours.se, expected.bse, rtol=0.15)


def test_a_batch_may_lack_a_class_but_not_bring_one():
    batches = [batch(0), batch(1, 60).query("kind != 'q'"), batch(2)]
    model = streamed(rr.RobustLogisticRegression(formula="kind ~ a + b"), batches, classes=list("pqr"))
    whole = rr.RobustLogisticRegression(formula="kind ~ a + b").fit(pd.concat(batches)).coef_table()
    assert (abs(model.coef_table().coef - whole.coef) < 0.5 * whole.se).all()
    with pytest.raises(ValueError, match="class that the fit never saw: 'z'"):
        model.partial_fit(batch(3).assign(kind=lambda t: t.kind.where(t.index > 3, "z")))


def test_a_new_level_is_an_error_or_is_dropped(model):
    later = batch(1).assign(site=lambda t: t.site.mask(t.index < 16, "north"))
    with pytest.raises(ValueError, match="never saw: 'north'"):
        Model(formula=FORMULA).fit(batch(0)).partial_fit(later)
    with pytest.warns(rr.RobustFitWarning, match="never saw: 'north'"):
        assert model.partial_fit(later).n_dropped_ == 16


@pytest.mark.parametrize("rows", [40, 1600])
def test_wrong_rows_of_a_good_batch_are_removed(model, rows):
    later = batch(1, rows)
    wrong = later.index % 21 == 0
    model.partial_fit(later.assign(y=later.y + 1000 * wrong))
    assert not model.weights_[wrong].any() and model.weights_[~wrong].mean() > 0.95
    assert model.batches_.removed[1] == np.sum(model.weights_ < 0.5)


def test_a_bad_source_keeps_its_good_past(model, fitted):
    later = batch(1)
    model.partial_fit(spoilt(later, b=lambda t: np.inf))
    without = pickle.loads(fitted).partial_fit(later[later.supplier != "s3"])
    np.testing.assert_allclose(model.coef_, without.coef_)
    assert held(model.sources_) == {"s3"} and "'s3'" in model.batches_.reason[1]
    assert not held(model.partial_fit(batch(2)).sources_)


@pytest.mark.parametrize("sources", [None, "supplier"])
def test_a_batch_that_is_held_back_changes_no_coefficient(sources):
    model = Model(formula=FORMULA).fit(batch(0), sources=sources)
    before = model.coef_table()
    for seed in range(1, 6):
        with pytest.warns(rr.RobustFitWarning, match="batch was held back.*swapped"):
            model.partial_fit(spoilt(batch(seed), None, a=lambda t: t.b, b=lambda t: t.a))
    pd.testing.assert_frame_equal(model.coef_table(), before)
    assert model.batches_.held_back.tolist() == [False, *[True] * 5] and not model.weights_.any()


def test_a_drift_is_reported_and_a_lasting_step_is_accepted():
    drifting = streamed(Model(formula=FORMULA), [batch(seed, 400, season=seed / 4) for seed in range(12)])
    assert not drifting.batches_.held_back.any() and "drifts" in drifting.batches_.reason.iloc[-1]
    stepped = streamed(Model(formula=FORMULA), [batch(seed, 800, season=1.4 * bool(seed)) for seed in range(7)])
    assert stepped.batches_.held_back[1] and not stepped.batches_.held_back.iloc[-1]


def test_trusted_rows_accept_a_real_change(model):
    later = spoilt(batch(1), y=lambda t: t.y + 2)
    assert not held(model.partial_fit(later, trusted=later.supplier == "s3").sources_)


def test_a_saved_or_lazy_feed_continues_alike_and_does_not_grow(model, tmp_path):
    path = tmp_path / "model.json"
    model.save(path)
    sizes = []
    for seed in 1, 2, 3:
        later = spoilt(batch(seed, 1600 * seed), y=lambda t: t.y + 2)
        loaded = rr.load(path).partial_fit(dd.from_pandas(later, npartitions=3))
        loaded.save(path)
        model.partial_fit(later)
        sizes.append(path.stat().st_size)
    pd.testing.assert_frame_equal(rr.load(path).coef_table(), model.coef_table(), rtol=1e-6)
    pd.testing.assert_frame_equal(rr.load(path).batches_, model.batches_)
    np.testing.assert_allclose(loaded.weights_.compute(), model.weights_)
    assert sizes[-1] < 1.5 * sizes[0]  # For seven times the rows. The latest rule for rows may have more steps.


@pytest.mark.parametrize(
    ("settings", "given", "words"),
    [
        ({}, {"clusters": "supplier"}, "clusters"),
        ({}, {"time": "a"}, "time"),
        ({"alpha": "cv"}, {}, 'alpha="cv"'),
        ({"formula": "y ~ a | supplier"}, {}, "absorbed"),
        ({"formula": "y ~ b | a ~ n"}, {}, "instruments"),
    ],
)
def test_what_cannot_be_updated_is_refused_by_name(settings, given, words):
    model = Model(**{"formula": FORMULA, **settings})
    with pytest.raises(ValueError, match=f"cannot be updated batch by batch with {words}"):
        model.partial_fit(batch(0, 200), **given)
    assert not hasattr(model, "coef_")
    assert not hasattr(rr.RobustLinearSVC(), "partial_fit")


def test_a_model_of_an_earlier_release_judges_sources_but_says_to_fit_again(model, tmp_path):
    path = tmp_path / "model.json"
    model.save(path)
    content = json.loads(path.read_text())
    path.write_text(json.dumps({key: content[key] for key in content.keys() - {"history", "batches", "sketch"}}))
    assert held(rr.load(path).check_sources(spoilt(batch(1), y=lambda t: 20 - t.y), sources="supplier")) == {"s3"}
    with pytest.raises(ValueError, match=r"earlier release.*Fit it again"):
        rr.load(path).partial_fit(batch(1))


def test_the_plot_has_a_line_for_each_source(model):
    verdicts = {seed: model.check_sources(spoilt(batch(seed), b=lambda t: 5.0), sources="supplier") for seed in (1, 2)}
    ax = model.plot_sources(pd.concat(verdicts))
    assert sum(len(line.get_xdata()) for line in ax.lines[:-1]) == 16
    assert ax.get_legend().get_texts()[0].get_text() == "s3"


def test_the_update_command(model, tmp_path, capsys):
    path = str(tmp_path / "model.json")
    model.save(path)

    def update(table, name):
        (table.to_parquet if name.endswith("parquet") else table.to_csv)(tmp_path / name, index=False)
        status = main(["update", path, str(tmp_path / name), "--json"])
        return status, json.loads(capsys.readouterr().out)["status"]

    good = batch(1).round(3)
    assert update(good, "one.parquet") == (0, "added")
    assert update(good[::-1], "again.csv") == (0, "already added")
    assert update(batch(0), "first.parquet") == (0, "already added")
    assert update(spoilt(batch(2), b=lambda t: 5.0), "two.parquet") == (3, "added")
    assert update(batch(3).assign(y=np.nan), "three.parquet") == (3, "held back")
    assert rr.load(path).batches_.held_back.tolist() == [False, False, False, True]


def test_the_file_of_a_fit_without_sources_is_not_added_again(tmp_path, capsys):
    data, path = str(tmp_path / "first.csv"), str(tmp_path / "model.json")
    batch(0, 200).to_csv(data, index=False)
    main(["fit", data, "--formula", FORMULA, "--output", path])
    assert main(["update", path, data]) == 0 and "already added, as batch 0" in capsys.readouterr().out


def test_an_update_waits_for_another_and_adds_to_its_result(model, tmp_path):
    path = tmp_path / "model.json"
    model.save(path)
    batch(2).to_parquet(tmp_path / "two.parquet")
    second = threading.Thread(target=main, args=(["update", str(path), str(tmp_path / "two.parquet")],))
    with warnings.catch_warnings():
        with locked(path):
            second.start()
            second.join(timeout=1)  # Without the lock it would finish here, and the next line would overwrite it.
            model.partial_fit(batch(1)).save(path)
        second.join()
    assert len(rr.load(path).batches_) == 3
