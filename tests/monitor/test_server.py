import socket
from pathlib import Path

import pytest

from mmdew_worker.errors import MmdewError, UsageError
from mmdew_worker.monitor import Health, Metrics, serve
from mmdew_worker.monitor.health import STALL_SECONDS
from mmdew_worker.monitor.reference import manual_page
from mmdew_worker.settings import Settings
from tests.support.broker import free_port
from tests.support.endpoints import get


def probes(port):
    return get(port, "/healthz")[0], get(port, "/readyz")[0]


def test_liveness_follows_the_loop_and_readiness_follows_restore():
    now, port = [0.0], free_port()
    health = Health(clock=lambda: now[0])
    with serve(Settings(http=f"127.0.0.1:{port}"), Metrics(), health):
        assert probes(port) == (200, 503)
        health.ready = True
        assert probes(port) == (200, 200)
        now[0] += STALL_SECONDS
        assert probes(port) == (503, 503)
        health.beat()
        assert probes(port) == (200, 200)
        assert get(port, "/")[0] == 404
    assert probes(port) == (None, None)


@pytest.mark.parametrize("address", ["localhost", "127.0.0.1:", "127.0.0.1:70000"])
def test_address_without_a_port_is_a_wrong_setting(address):
    with pytest.raises(UsageError, match="give a port"), serve(Settings(http=address), Metrics(), Health()):
        pass


def test_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = Settings(http=f"127.0.0.1:{taken.getsockname()[1]}")
        with pytest.raises(MmdewError, match="already in use"), serve(settings, Metrics(), Health()):
            pass


def test_manual_lists_the_declared_metrics():
    page = Path(__file__).parents[2] / "docs" / "metrics.md"
    assert page.read_text() == manual_page(), "run python -m mmdew_worker.monitor.reference"
