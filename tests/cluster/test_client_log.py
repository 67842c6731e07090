import logging

from confluent_kafka import Producer

from mmdew_worker.cluster import client_properties
from mmdew_worker.cluster.client_log import QUIET_SECONDS, Calm
from mmdew_worker.settings import Settings
from tests.support.broker import free_port


def test_broker_that_is_down_is_reported_once_by_all_clients_together(caplog):
    settings = Settings(brokers=f"127.0.0.1:{free_port()}", kafka={"fetch.min.bytes": "2"})
    clients = [Producer(client_properties(settings, "producer")) for _ in range(3)]
    for client in clients * 5:
        client.poll(0.05)
    refused = [record for record in caplog.records if record.getMessage().startswith("FAIL")]
    assert [record.levelname for record in refused] in (["WARNING"], ["WARNING"] * 2)  # A quiet period may end.
    assert "fetch.min.bytes" not in caplog.text


def test_lasting_trouble_is_reported_again():
    now = [0]
    calm, record = Calm(clock=lambda: now[0]), logging.makeLogRecord({"msg": "down", "levelno": logging.ERROR})
    assert [calm.filter(record), calm.filter(record)] == [True, False]
    now[0] += QUIET_SECONDS
    assert calm.filter(record)
