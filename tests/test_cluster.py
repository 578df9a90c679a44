"""What we assume of Dask. Every cluster here is the test's own, in this process and on loopback."""

import sys

import pytest

from msmodel import InputError, bundled, cluster

pytestmark = pytest.mark.slow


@pytest.fixture
def own(monkeypatch):
    import distributed

    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.05)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0", **options) as own:
        yield own


def test_a_scheduler_with_other_code_or_none_is_refused(own, monkeypatch):
    monkeypatch.setattr(bundled, "source_hash", lambda: "other")
    with pytest.raises(InputError, match="scheduler has another version"), cluster.connect(None, own.scheduler_address):
        pass
    monkeypatch.setitem(sys.modules, "msmodel", None)
    with pytest.raises(InputError, match="scheduler has no msmodel"), cluster.connect(None, own.scheduler_address):
        pass


def test_a_worker_with_other_code_is_refused_at_the_start_or_when_it_joins(own, monkeypatch):
    with cluster.connect(scheduler=own.scheduler_address), monkeypatch.context() as patch:
        patch.setattr(cluster, "source_hash", iter(["ours", "theirs"]).__next__)
        with pytest.raises(InputError, match="worker has another version"):
            list(cluster.ordered_map(pow, [2], 10))
    monkeypatch.setattr(bundled, "source_hash", iter(["other", bundled.source_hash()]).__next__)
    with pytest.raises(InputError, match=r"worker at \S+ has another"), cluster.connect(None, own.scheduler_address):
        pass


def test_a_run_fails_once_its_last_worker_is_gone(own, monkeypatch):
    with cluster.connect(scheduler=own.scheduler_address):
        monkeypatch.setattr(cluster, "_WORKER_SECONDS", 0.3)
        results = cluster.ordered_map(pow, range(20), 2)
        assert next(results) == 1
        own.sync(own.workers[0].close)
        with pytest.raises(ConnectionError, match="lost its last worker"):
            list(results)
