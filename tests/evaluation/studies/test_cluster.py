"""A Dask cluster within this process. `test_runs.py` has one of separate processes."""

import pytest

from sojourn.envs import SojournError
from sojourn.evaluation import run_study
from sojourn.evaluation.studies import cluster
from sojourn.evaluation.studies.jobs import Job

distributed = pytest.importorskip("distributed")


@pytest.fixture
def local(tmp_path):
    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        local_directory=str(tmp_path),
        **addresses,
    ) as made:
        yield made


def test_a_study_on_a_cluster_finds_howards_gain(local, tmp_path):
    (study := tmp_path / "study.toml").write_text(
        'steps = 1000\nagents = ["exact"]\nproblems = ["Taxicab"]'
    )
    result = run_study(study, tmp_path / "out", scheduler=local.scheduler_address)
    assert result.comparisons["Taxicab"].optimum == pytest.approx(1588 / 119)


def test_a_cluster_that_loses_its_last_worker_says_so(local, monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_WITHOUT_WORKERS", 1)
    with cluster.cluster_runner(local.scheduler_address) as run:
        local.sync(local.workers[0].close)
        with pytest.raises(SojournError, match="lost all its workers"):
            next(run([Job("", "")]))
