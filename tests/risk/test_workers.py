"""One seed gives one result wherever it runs. Every cluster, socket and process here is the test's own, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time

import numba
import numpy as np
import pandas as pd
import psutil
import pytest
from typer.testing import CliRunner

import msmodel as ms
from msmodel import cluster
from msmodel.cli import app
from msmodel.graduation import graduate
from msmodel.risk import BetaRates, Economy, Uncertainty, portfolio, premium_risk, simulate, work

pytestmark = pytest.mark.filterwarnings("ignore::msmodel.errors.ModelWarning")


def results():
    onset = graduate(pd.DataFrame({"age": [40, 50], "events": [30, 60], "exposure": 300}), "GM(0,2)", extend=True)
    model = ms.Model({"well -> sick": onset, "sick -> well": "1 + exp(-sojourn)", "well, sick -> dead": 0.05})
    care = {"while_in": "sick", "amount": 100, "deferred": "1 month", "escalation": 0.02, "indexed": True}
    policies = pd.DataFrame({"age": [40, 45, 50], "count": [900, 500, 100]})
    study = model, ms.Contract(term=3, benefits={"care": care}), policies, ms.Basis(interest=0.03)
    run = {"simulations": 24, "seed": 7, "uncertainty": Uncertainty({"deaths": BetaRates("* -> dead", 500)})}
    found, prices = simulate(*study, economy=Economy(), **run), premium_risk(*study, **run)
    return found.simulations, found.accounts("month"), prices.premiums, prices.by_move


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@pytest.fixture
def on_one_thread(monkeypatch):
    monkeypatch.setattr(portfolio, "_TASK_LIVES", 1500)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    return results()


def test_two_threads_give_the_same_results_and_larger_tasks_change_only_rounding(on_one_thread, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    assert_same(results(), on_one_thread)
    monkeypatch.setattr(portfolio, "_TASK_LIVES", 1e6)
    for ours, theirs in zip(results(), on_one_thread, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-11, atol=1e-9)


def test_two_workers_give_the_same_results_also_when_one_is_lost(on_one_thread, monkeypatch):
    with cluster.connect(workers=2) as client:
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")
        assert set(client.run(signal.getsignal, signal.SIGINT).values()) == {signal.SIG_IGN}
        monkeypatch.setattr(cluster, "threaded", None)  # Nothing can fall back on this process.
        assert_same(results(), on_one_thread)

        workers, ended = client.run(os.getpid), []

        def losing_a_worker(*arguments):
            for result in cluster.ordered_map(*arguments):
                if not ended:
                    held = client.has_what()
                    ended.append(psutil.Process(workers[max(workers, key=lambda address: len(held[address]))]))
                    ended[0].kill()
                yield result

        monkeypatch.setattr(work, "ordered_map", losing_a_worker)
        assert_same(results(), on_one_thread)
        assert ended[0].pid not in client.run(os.getpid).values()
    assert cluster.SCHEDULER_VARIABLE not in os.environ


def test_a_runs_notebook_simulates_on_the_scheduler_that_it_is_given(tmp_path):
    import distributed

    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=1, dashboard_address="127.0.0.1:0", **options) as own:
        command = ["run", "disability_income", "--only", "risk", "--out", str(tmp_path / "report")]
        result = CliRunner().invoke(app, [*command, "--scheduler", own.scheduler_address])
        assert result.exit_code == 0, result.output
        assert own.workers[0].state.executed_count >= 2
    study = ms.load_study("disability_income")
    expected = simulate(study.model, study.contract, study.policies, study.basis).simulations
    assert np.allclose(pd.read_csv(tmp_path / "report" / "tables" / "risk_simulations.csv"), expected, rtol=1e-12)


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_cannot_be_reached_is_named(tmp_path, monkeypatch, listening):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        result = CliRunner().invoke(app, ["run", "starter", "--out", str(tmp_path / "report"), "--scheduler", address])
    assert result.exit_code == 2
    assert result.output.startswith(f"No Dask scheduler was reached at {address} (")
    assert not (tmp_path / "report").exists()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"scheduler": "no port"}, "tcp://HOST:PORT"),
        ({"workers": 0}, "from 1 to"),
        ({"workers": 1, "scheduler": "x"}, "not both"),
    ],
)
def test_a_wrong_request_for_a_cluster_is_refused(options, message):
    with pytest.raises(ms.InputError, match=message), cluster.connect(**options):
        pass


LONG_RUN = """
import signal, threading, pandas as pd, msmodel as ms
from msmodel.risk import simulate

signal.signal(signal.SIGINT, signal.default_int_handler)  # A test run in the background would pass on "ignore".
cover = ms.Contract(term=5, benefits={"death": {"on": "alive -> dead", "amount": 1}})
policies = pd.DataFrame({"age": [40], "count": [2_000_000]})
try:
    simulate(ms.Model({"alive -> dead": 0.1}), cover, policies, ms.Basis(interest=0), simulations=20_000)
except KeyboardInterrupt:
    print("stopped", [each.name for each in threading.enumerate() if not each.daemon])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends Ctrl-C to the whole console")
def test_a_long_run_shows_progress_and_stops_cleanly_on_ctrl_c():
    with subprocess.Popen([sys.executable, "-c", LONG_RUN], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        try:
            shown = run.stderr.read(len("\rSimulating lives"))
            time.sleep(0.3)  # Just after drawing, the run takes Python's thread locks, which Ctrl-C can leave held.
            run.send_signal(signal.SIGINT)
            output, errors = run.communicate(timeout=120)  # The whole run would take about an hour.
        finally:
            run.kill()
    assert shown == b"\rSimulating lives"
    assert (run.returncode, output.strip()) == (0, b"stopped ['MainThread']"), errors
