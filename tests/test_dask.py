import errno
import gc
import os
import pickle
import signal
import time
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from helpers import assert_same, large
from sklearn.exceptions import NotFittedError

from robust_regression import RobustLinearRegression as Model
from robust_regression import RobustLogisticRegression, contamination_path, fit_groups, read_table
from robust_regression.cli import main
from robust_regression.rows import staging

X, y, _, _ = large()


def watched(visit, blocks=6):
    """The table as lazy arrays, which call `visit(block, number)` on every read."""
    table = da.from_array(np.c_[X, y], (len(y) // blocks, 5))
    table = table.map_blocks(
        lambda block, block_id: visit(block, block_id[0]), meta=np.empty((0, 0)), name=f"watched-{os.urandom(8).hex()}"
    )
    return table[:, :-1], table[:, -1]


def counting(reads):
    def visit(block, number):
        reads.append(number)
        return block

    return watched(visit)


def test_passes_are_counted_truly_and_weights_stay_lazy():
    model = Model().fit(*counting(reads := []))
    assert len(reads) == 6 * model.n_passes_ <= 6 * 4


def test_the_path_shares_its_passes():
    path = contamination_path(Model(), *counting(reads := []), contaminations=[0, 0.1, 0.2, 0.3])
    assert len(reads) == 6 * path.n_passes <= 6 * 4
    for bound in 0, 0.2:
        np.testing.assert_allclose(path.coef.loc[bound].iloc[1:], Model(bound).fit(X, y).coef_)


def test_graphs_do_not_grow():
    sizes = []
    with Callback(start=lambda graph: sizes.append(len(graph))):
        Model(solver="accelerated").fit(*counting([]))
    assert len(sizes) > 8 and len(set(sizes)) == 1


def test_an_input_that_changes_is_refused():
    with pytest.raises(ValueError, match="changed between passes, first in block 4"):
        Model().fit(*watched(lambda block, number: block + (number == 4) * np.random.default_rng().random()))


def test_staging_reads_the_source_once_and_cleans_up(tmp_path):
    with dask.config.set({"robust-regression.staging": tmp_path}):
        model = Model().fit(*counting(reads := []))
    assert len(reads) == 6 and not list(tmp_path.iterdir())
    np.testing.assert_allclose(model.weights_, Model().fit(X, y).weights_)


def test_csv_is_staged_by_default(table, tmp_path):
    reads = []
    table.to_csv(tmp_path / "t.csv", index=False)
    lazy = dd.read_csv(tmp_path / "t.csv").map_partitions(lambda part: reads.append(len(part)) or part)
    reads.clear()
    Model(formula="y ~ scale(a) + site").fit(lazy)
    assert reads.count(600) == 1


@pytest.mark.parametrize("fault", ["no room", "write fails"])
def test_a_full_disk_only_costs_the_cache(tmp_path, monkeypatch, fault):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(*((staging, "RESERVE", 2**70) if fault == "no room" else (pickle, "dump", full)))
    with dask.config.set({"robust-regression.staging": tmp_path}):
        model = Model().fit(*counting(reads := []))
    assert len(reads) == 6 * model.n_passes_
    assert_same(model, Model().fit(X, y))


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_staging_cleans_up_after_an_error(tmp_path, error):
    def visit(block, number):
        if list(tmp_path.glob("*/*")):
            raise error
        return block

    with dask.config.set({"robust-regression.staging": tmp_path, "scheduler": "sync"}), pytest.raises(error):
        Model().fit(*watched(visit, 24))
    assert not list(tmp_path.iterdir())


def test_progress_names_the_phase_and_pass(capsys):
    Model(progress=True).fit(X, y)
    assert "certify, pass 3" in capsys.readouterr().err
    Model().fit(X, y)
    assert capsys.readouterr().err == ""


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    ) as found:
        yield found


@pytest.fixture
def client(cluster):
    with Client(cluster) as found:
        found.wait_for_workers(2)
        yield found


def test_a_cluster_does_the_reading_and_keeps_nothing(client):
    here = os.getpid()
    lazy = watched(lambda block, number: block if os.getpid() != here else None)
    assert_same(Model().fit(*lazy), Model().fit(X, y))
    assert_same(RobustLogisticRegression().fit(lazy[0], lazy[1] > 1), RobustLogisticRegression().fit(X, y > 1), 1e-6)
    gc.collect()
    for _ in range(100):
        if not any(client.run(lambda dask_worker: len(dask_worker.data)).values()):
            return
        time.sleep(0.1)
    pytest.fail("results were left on the workers")


def test_a_worker_without_the_package_is_named(client):
    hide = "import importlib.util as u; u.real = u.find_spec\n"
    hide += "u.find_spec = lambda name, *rest: None if name == 'robust_regression' else u.real(name, *rest)"
    model, lazy = Model().fit(X, y), da.from_array(X)
    table = dd.from_pandas(pd.DataFrame({"x": X[:, 0], "y": y, "k": 1}), 2)
    calls = Model().fit, model.annotate, lambda X, y: model.predict(X)
    calls += (lambda *_: fit_groups(Model(formula="y ~ x"), table, "k"),)
    client.run(exec, hide, {})
    try:
        for call in calls:
            with pytest.raises(ValueError, match="not installed on the workers at 'tcp"):
                call(lazy, y)
    finally:
        client.run(exec, "import importlib.util as u; u.find_spec = u.real", {})


def test_a_killed_worker_changes_nothing(client, tmp_path):
    def visit(block, number):
        with open(tmp_path / "reads", "a") as log:
            log.write(".")
        if Path(tmp_path / "reads").stat().st_size > 8:
            try:
                os.mkdir(tmp_path / "killed")
            except FileExistsError:
                return block
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    assert_same(Model().fit(*watched(visit)), Model().fit(X, y))
    assert (tmp_path / "killed").exists()


def test_a_worker_that_joins_midway_takes_work(client, cluster, tmp_path):
    def visit(block, number):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.1 if len(os.listdir(tmp_path)) < 3 else 0)
        return block

    cluster.scale(3)
    model = Model().fit(*watched(visit, 80))
    assert len(os.listdir(tmp_path)) == 3
    assert_same(model, Model().fit(X, y))


def test_a_block_that_fails_leaves_no_model(client):
    def visit(block, number):
        if number == 3:
            raise OSError("bad sector")
        return block

    model = Model().fit(X, y)
    with pytest.raises(OSError, match="bad sector"):
        model.fit(*watched(visit))
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_the_command_line_uses_a_scheduler(cluster, table, tmp_path, capsys):
    table.to_csv(tmp_path / "t.csv", index=False)
    arguments = ["fit", str(tmp_path / "t.csv"), "--target", "y", "--weights", str(tmp_path / "w.parquet")]
    assert main(arguments) == 0
    alone, tasks = capsys.readouterr().out, cluster.scheduler.n_tasks
    assert main([*arguments, "--scheduler", cluster.scheduler_address]) == 0
    assert capsys.readouterr().out == alone and cluster.scheduler.n_tasks > tasks
    assert len(read_table(tmp_path / "w.parquet")) == 600


def test_the_weights_of_a_scattered_frame_can_be_summed(client, rng):
    rows = pd.DataFrame({"x": rng.normal(size=400)}).assign(y=lambda own: own.x)
    table = dd.from_delayed(client.scatter([rows[:200], rows[200:]]), meta=rows[:0], verify_meta=False)
    assert Model().fit(table, "y").weights_.sum().compute() == 400
