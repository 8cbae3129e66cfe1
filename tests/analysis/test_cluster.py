"""Where workers listen, and what is said when a cluster cannot do the work."""

import logging
import re
import socket
import threading

import distributed
import pytest

import ddclang
from conftest import ROOT
from ddclang.analysis import cluster
from ddclang.options import Placement

HOST = "127.0.0.1"
HTTP = {"dashboard": False, "dashboard_address": f"{HOST}:0"}


@pytest.fixture
def empty():
    """A cluster with no worker yet. Any that it gets is a thread of this process."""
    with distributed.LocalCluster(
        n_workers=0,
        processes=False,
        protocol="tcp",
        host=HOST,
        scheduler_kwargs=HTTP,
        worker_dashboard_address=f"{HOST}:0",
        silence_logs=logging.CRITICAL,
    ) as found:
        yield found


def run(address, count=1):
    with cluster.connected(Placement(scheduler=address)) as client:
        return dict(cluster.spread(client, str, range(count)))


def test_a_local_worker_is_told_to_keep_to_loopback_and_its_loss_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster, "LOOK_EVERY", 0.02)
    monkeypatch.setattr(cluster, "RESTART_PATIENCE", 0.1)
    with cluster.connected(Placement(workers=1)) as client:

        def http(dask_worker):
            return dask_worker._dashboard_address, dask_worker.http_server.address

        # Dask 2024.1 listens on every interface unless it is given the first of these.
        assert list(client.run(http).values()) == [(f"{HOST}:0", HOST)]
        assert client.cluster.scheduler.http_server.address == HOST
        client.cluster.sync(client.cluster.workers[0].close)
        with pytest.raises(ddclang.Error, match=r"^every worker died.*`checkpoint"):
            list(cluster.spread(client, str, [0]))


def test_the_slurm_recipe_keeps_http_to_loopback():
    page = (ROOT / "docs" / "montecarlo.md").read_text(encoding="utf-8")
    (flags,) = re.findall(r'^local_http="(.*)"', page, re.MULTILINE)
    assert f"--dashboard-address {HOST}:0" in flags
    commands = re.findall(r"dask (?:scheduler|worker) .*&$", page, re.MULTILINE)
    assert len(commands) == 2 and all("$local_http" in command for command in commands)


def test_a_run_whose_last_worker_leaves_says_so_once_and_goes_on(empty, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "LOOK_EVERY", 0.02)
    monkeypatch.setattr(cluster, "_IN_FLIGHT", 1)
    with cluster.connected(Placement(scheduler=empty.scheduler_address)) as client:
        empty.scale(1)
        client.wait_for_workers(1, timeout=60)
        results = cluster.spread(client, str, [0, 1])
        assert next(results) == (0, "0") and "no worker" not in capsys.readouterr().err
        empty.sync(empty.workers[0].close)
        has_workers, looks = cluster._has_workers, []

        def look(client):
            looks.append(has_workers(client))
            if looks.count(False) == 3 and not looks[-1]:
                empty.scale(2)
            return looks[-1]

        monkeypatch.setattr(cluster, "_has_workers", look)
        assert list(results) == [(1, "1")]
    assert capsys.readouterr().err.count("has no worker") == 1


@pytest.mark.parametrize("stage", ["greeting", "work"])
def test_a_scheduler_of_another_version_is_named(empty, stage):
    """An older scheduler fails on a keyword in the first request, and a newer one in the tasks."""

    def refuse(*arguments, **keywords):
        raise TypeError("got an unexpected keyword argument")

    scheduler = empty.scheduler
    scheduler.handlers["versions"] = lambda: {"packages": {"distributed": "2024.1.0"}}
    if stage == "greeting":
        scheduler.handlers["identity"] = refuse
    else:
        scheduler.stream_handlers["update-graph"] = refuse
    both = f"`distributed` 2024.1.0, and this process has {distributed.__version__}"
    with pytest.raises(ddclang.Error, match=re.escape(both)):
        run(empty.scheduler_address)


def test_a_scheduler_that_closes_is_lost(empty, monkeypatch):
    monkeypatch.setattr(cluster, "LOOK_EVERY", 0.02)
    monkeypatch.setattr(cluster, "PATIENCE", 1)
    closing = threading.Thread(target=empty.close)

    def look(client, has_workers=cluster._has_workers):
        if closing.ident is None:
            closing.start()
        return has_workers(client)

    monkeypatch.setattr(cluster, "_has_workers", look)
    with pytest.raises(ddclang.Error, match="the scheduler was lost"):
        run(empty.scheduler_address)
    closing.join()


def test_a_port_with_no_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with socket.socket() as reserved:
        reserved.bind((HOST, 0))
        with pytest.raises(ddclang.Error, match="no Dask scheduler answers"):
            run(f"tcp://{HOST}:{reserved.getsockname()[1]}")
