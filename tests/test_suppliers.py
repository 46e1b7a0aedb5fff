"""`sources=`: whole suppliers that go bad by amounts that no single row shows."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import robust_regression as rr
from robust_regression import RobustLinearRegression as Model
from robust_regression.cli import main
from robust_regression.rows.groups import GroupSums

BAD = {"s00", "s01"}


def feed(seed=0, rows=12_000, count=24):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
    codes = rng.choice(count, rows, p=(sizes := np.linspace(2, 3, count)) / sizes.sum())
    signal = table.a - table.b + 0.5 * table.c
    return table.assign(
        supplier=[f"s{code:02}" for code in codes],
        y=20 + signal + 0.03 * rng.normal(size=count)[codes] + rng.normal(size=rows),
        n=rng.poisson(np.exp(1 + signal / 3)),
        cost=rng.gamma(4, np.exp(signal / 3)),
        label=rng.random(rows) < expit(2 * signal),
        kind=np.argmax(2 * table.to_numpy() + rng.gumbel(size=(rows, 3)), axis=1),
    )


def spoilt(table, **changes):
    wrong = table.supplier.isin(BAD)
    return table.assign(**{name: table[name].mask(wrong, change(table)) for name, change in changes.items()})


def shuffled(name):
    return {name: lambda t: np.roll(t[name], 1)}


def removed(verdicts):
    return set(verdicts.index[verdicts.weight < 0.5])


@pytest.mark.parametrize(
    ("make", "target", "changes", "words"),
    [
        (Model, "y", {"y": lambda t: t.y + 1}, "higher than the other sources predict"),
        (Model, "y", {"y": lambda t: t.y * 100}, "y is 100 times what"),
        (Model, "np.log(y)", {"y": lambda t: t.y * 4.33}, "y is 4.3 times what the other sources predict"),
        (Model, "y", {"y": lambda t: t.y + 0.8 * t.c}, "the slope of c is 0."),
        (Model, "y", {"b": lambda t: t.b * 2.54}, "b varies 2."),
        (Model, "y", {"b": lambda t: t.b * 1000}, "another unit"),
        (Model, "y", {"a": lambda t: t.b, "b": lambda t: t.a}, "than in the other sources|changes -"),
        (Model, "y", shuffled("y"), "shuffled"),
        (rr.RobustPoissonRegression, "n", {"n": lambda t: t.n * 2}, "n is (2|1.9|2.1) times"),
        (rr.RobustGammaRegression, "cost", {"cost": lambda t: t.cost * 1.6}, "cost is 1.[567] times"),
        (rr.RobustTweedieRegression, "cost", shuffled("cost"), "shuffled"),
        (rr.RobustLogisticRegression, "label", shuffled("label"), "less closely"),
        (rr.RobustLinearSVC, "label", shuffled("label"), "less closely"),
        (rr.RobustLogisticRegression, "kind", shuffled("kind"), "less closely|slope"),
    ],
)
def test_a_fault_is_found_and_described(make, target, changes, words):
    model = make(formula=f"{target} ~ a + b + c").fit(spoilt(feed(), **changes), sources="supplier")
    assert removed(model.sources_) == set(model.sources_.index[:2]) == BAD
    assert model.sources_.reason[:2].str.contains(words.replace("(", "(?:")).all(), model.sources_.reason.iloc[0]


@pytest.mark.parametrize("rows", [4000, 30_000])
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_fit_is_least_squares_on_the_other_sources(rows, method):
    table = spoilt(feed(rows=rows), y=lambda t: t.y + 1.5)
    table.loc[:39, "y"] += 40
    model = Model(formula="y ~ a + b + c", method=method).fit(table, sources="supplier")
    kept = model.weights_ > 0.5
    assert not kept[table.supplier.isin(BAD)].any() and not kept[:40].any() and kept.mean() > 0.9
    assert_same(model, LinearRegression().fit(table[list("abc")], table.y, model.weights_), 1e-6)
    np.testing.assert_allclose(model.annotate(table).weight, model.weights_, atol=1e-9)
    assert (model.flagged(table).reason == "source").sum() == table.supplier.isin(BAD).sum()
    assert "2 of 24 removed" in model.summary().facts["Sources"]


def test_sources_that_lean_together_in_many_columns_are_found_by_the_filter(rng):
    X, source = rng.normal(size=(20_000, 40)), np.arange(20_000) % 100
    y = X @ np.ones(40) + (source < 8) * (X @ np.resize([0.3, -0.3], 40)) + rng.normal(size=20_000)
    model = Model().fit(X, y, sources=source)
    assert removed(model.sources_) == set(range(8))
    assert (model.sources_.score[:8] < model._result.sources.rule.cutoff).any()


def test_clean_sources_with_heavy_tails_stay(rng):
    source, x = rng.integers(200, size=40_000), rng.normal(size=(40_000, 1))
    y = x[:, 0] + 0.3 * rng.standard_t(4, 200)[source] + rng.normal(size=40_000)
    assert len(removed(Model().fit(x, y, sources=source).sources_)) <= 1


def test_one_large_source_is_not_the_standard_for_the_rest(rng):
    source, x = np.maximum(rng.integers(-40, 20, 30_000), 0), rng.normal(size=(30_000, 1))
    y = x[:, 0] + 0.4 * rng.normal(size=20)[source] + rng.normal(size=30_000)
    assert not removed(Model().fit(x, y, sources=source).sources_)


@pytest.mark.parametrize("wrap", [lambda t: dd.from_pandas(t, npartitions=5), pl.from_pandas])
def test_every_route_gives_the_same_verdicts(wrap):
    table, model = spoilt(feed(), y=lambda t: t.y + 1), Model(formula="y ~ a + b + c")
    usual, expected = model.fit(wrap(table)).n_passes_, model.fit(table, sources="supplier").sources_
    pd.testing.assert_frame_equal(model.fit(wrap(table), sources="supplier").sources_, expected)
    assert model.n_passes_ <= usual + 2


@pytest.mark.parametrize("kind", ["sampling", "frequency", "precision"])
def test_weights_and_clusters_see_only_the_kept_sources(kind):
    table = spoilt(feed(), y=lambda t: t.y + 1).assign(w=np.arange(12_000) % 2 + 1, firm=np.arange(12_000) % 50)
    model = Model(formula="y ~ a + b + c", weight_kind=kind)
    ours = model.fit(table, sample_weight="w", clusters="firm", sources="supplier").coef_table()
    theirs = model.fit(table[~table.supplier.isin(BAD)], sample_weight="w", clusters="firm").coef_table()
    np.testing.assert_allclose(ours[["coef", "se"]], theirs[["coef", "se"]], rtol=0.02)


@pytest.mark.parametrize(
    "label", [lambda n: n + 2**62, lambda n: pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.Timedelta(days=n), str]
)
@pytest.mark.parametrize("formula", ["y ~ a + b + c", "y ~ a + b + c + C(firm)"])
def test_a_loaded_model_gives_the_same_verdicts(tmp_path, label, formula):
    old, new = (spoilt(feed(seed), y=lambda t: t.y + 1) for seed in (0, 1))
    for table in old, new:
        table["firm"], table["supplier"] = np.arange(12_000) % 250, [label(int(name[1:])) for name in table.supplier]
    model = Model(formula=formula).fit(old, sources="supplier")
    model.save(tmp_path / "m.json")
    loaded = rr.load(tmp_path / "m.json")
    pd.testing.assert_frame_equal(loaded.sources_, model.sources_)
    pd.testing.assert_frame_equal(loaded.check_sources(old, sources="supplier"), model.sources_)
    np.testing.assert_array_equal(loaded.annotate(old).weight, model.weights_)
    assert removed(loaded.check_sources(new, sources="supplier")) == {label(0), label(1)}
    assert list(loaded.check_sources(new[new.supplier == label(1)], sources="supplier").weight) == [0]


def test_the_bound_limits_what_is_removed():
    table = spoilt(feed(), y=lambda t: t.y + 1)
    with pytest.warns(rr.RobustFitWarning, match="more than contamination=0.02. So the fit kept"):
        assert len(removed(Model(0.02, formula="y ~ a + b + c").fit(table, sources="supplier").sources_)) == 1


def test_too_few_sources_are_not_judged():
    table = spoilt(feed(count=3), y=lambda t: t.y + 1)
    with pytest.warns(rr.RobustFitWarning, match="only 3 sources"):
        model = Model(formula="y ~ a + b + c").fit(table, sources="supplier")
    assert not removed(model.sources_) and "too few" in model.summary().facts["Sources"]
    later = spoilt(feed(1, count=3), y=lambda t: t.y + 1)
    later.loc[later.supplier == "s02", "a"] = 0.0
    assert removed(model.check_sources(later, sources="supplier")) == {"s02"}  # Each still has a past of its own.


def test_bad_labels_are_refused():
    table, model = feed(rows=500), Model(formula="y ~ a")
    for sources, message in [
        (table.supplier.mask(table.index == 7), "missing value .* in sources, at row 7"),
        (table.supplier[:-1], "sources has 499"),
        (table.supplier[::-1], "another order"),
        ("vendor", "lacks 'vendor'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(table, sources=sources)
    with pytest.raises(ValueError, match="without sources="):
        model.fit(table).check_sources(table, sources="supplier")


def test_the_plot_names_the_removed_sources():
    model = Model(formula="y ~ a + b + c").fit(spoilt(feed(), y=lambda t: t.y + 1), sources="supplier")
    assert {text.get_text() for text in model.plot_sources().texts} == BAD


def test_a_daily_job_on_the_command_line(tmp_path, capsys):
    data, model, verdicts = (str(tmp_path / name) for name in ("d.csv", "m.json", "v.csv"))
    spoilt(feed(), y=lambda t: t.y + 1)[["a", "b", "c", "y", "supplier"]].assign(ok=False).to_csv(data, index=False)
    fit = ["fit", data, "--target", "y", "--sources", "supplier", "--trusted", "ok", "--output", model]
    assert main([*fit, "--verdicts", verdicts, "--cleaned", str(tmp_path / "c.csv")]) == 0
    assert removed(pd.read_csv(verdicts, index_col="source")) == BAD
    assert not pd.read_csv(tmp_path / "c.csv").supplier.isin(BAD).any()
    capsys.readouterr()
    assert main(["check", data, "--using", model, "--sources", "supplier", "--json", "--fail-over", "0"]) == 3
    assert json.loads(capsys.readouterr().out)["count"] == 2


@given(st.lists(st.lists(st.integers(0, 9), min_size=1, unique=True), min_size=1))
def test_group_sums_count_each_label(parts):
    first, *rest = (GroupSums([(np.array(part), {"n": np.ones(len(part))})]) for part in parts)
    labels, sums = sum(rest, first).merged()
    np.testing.assert_array_equal([labels, sums["n"]], np.unique(np.concatenate(parts), return_counts=True))


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_the_worst_source_is_removed_first_when_the_bound_allows_only_one():
    table = feed(rows=3000, count=20).assign(supplier=np.arange(3000) % 20)
    offset = table.supplier.map({4: 1.2, 9: 4.0, 15: 1.8}).fillna(0)
    with pytest.warns(rr.RobustFitWarning, match="So the fit kept"):
        model = Model(0.04, formula="y ~ a + b + c").fit(table.assign(y=table.y + offset), sources="supplier")
    assert removed(model.sources_) == {9}
    assert set(model.sources_.index[model.sources_.reason.str.contains("allows no more")]) == {4, 15}


def days(codes):
    return pd.Timestamp("2024-03-13") + pd.to_timedelta(codes, "D")


SPELLINGS = {
    "numbers": [
        lambda codes: codes,
        lambda codes: codes.astype(float),
        lambda codes: codes.astype(str),
        lambda codes: codes.astype("category"),
    ],
    "padded numbers": [lambda codes: codes, lambda codes: codes.map("{:03}".format)],
    "decimals": [lambda codes: codes, lambda codes: codes.astype(float).astype(str)],
    "dates": [
        days,
        lambda codes: days(codes).dt.date,
        lambda codes: days(codes).dt.strftime("%Y-%m-%d"),
        lambda codes: days(codes).dt.strftime("%d/%m/%Y"),
        lambda codes: days(codes).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    ],
}


@pytest.fixture(scope="module")
def numbered():
    """A table in which source 3 of 12 is wrong, by too little for most of its rows to show it."""
    table = feed(rows=1200).assign(supplier=np.arange(1200) % 12)
    return table.assign(y=table.y + 2 * (table.supplier == 3))


@pytest.mark.parametrize(
    ("kind", "at_fit"), [(kind, place) for kind, spellings in SPELLINGS.items() for place in range(len(spellings))]
)
def test_a_removed_source_is_recognised_in_another_type(numbered, tmp_path, kind, at_fit):
    tables = [numbered.assign(supplier=spell(numbered.supplier)) for spell in SPELLINGS[kind]]
    model = Model(formula="y ~ a + b + c").fit(tables[at_fit], sources="supplier")
    model.save(tmp_path / "model.json")
    for fitted in model, rr.load(tmp_path / "model.json"):
        for table in tables:
            flagged = fitted.flagged(table)
            assert set(flagged.index[flagged.reason == "source"]) == set(numbered.index[numbered.supplier == 3])


def test_texts_that_spell_one_number_are_different_sources(numbered):
    table = numbered.assign(supplier=numbered.supplier.astype(str).replace("4", "03"))
    model = Model(formula="y ~ a + b + c").fit(table, sources="supplier")
    assert removed(model.sources_) == {"3"}
    assert model.annotate(table).weight[numbered.supplier == 4].mean() > 0.9


def test_a_number_and_its_text_in_one_column_are_one_source(numbered):
    mixed = numbered.supplier.astype(object).mask(numbered.index < 600, numbered.supplier.astype(str))
    plain = Model(formula="y ~ a + b + c").fit(numbered, sources="supplier")
    model = Model(formula="y ~ a + b + c").fit(numbered.assign(supplier=mixed), sources="supplier")
    pd.testing.assert_frame_equal(model.sources_, plain.sources_)
    np.testing.assert_allclose(model.coef_, plain.coef_)


def test_text_that_may_or_may_not_be_a_removed_day_is_refused(numbered):
    table = numbered.assign(supplier=days(numbered.supplier - 12))
    model = Model(formula="y ~ a + b + c").fit(table, sources="supplier")
    with pytest.raises(ValueError, match="'04/03/2024' can be read as more than one date"):
        model.annotate(table.assign(supplier=table.supplier.dt.strftime("%d/%m/%Y")))


def test_the_trusted_rows_of_a_removed_source_are_counted(numbered):
    trusted = numbered.index.isin([3, 15])  # Too few to protect their source.
    model = Model(formula="y ~ a + b + c").fit(numbered, sources="supplier", trusted=trusted)
    assert removed(model.sources_) == {3}
    assert model.summary().facts["Rows"].startswith("1,102")
