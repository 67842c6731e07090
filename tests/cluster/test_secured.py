"""Each way of securing a cluster, against a real broker."""

import logging
import subprocess
import sys

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from mmdew_worker.cluster import client_properties, connect, partition_counts
from mmdew_worker.errors import MmdewError
from mmdew_worker.settings import Settings
from tests.support.broker import free_port

pytestmark = pytest.mark.xdist_group("secured")

TLS = "security.protocol=SSL\nssl.ca.location={folder}/ca.pem\n"
SASL = "security.protocol=SASL_SSL\nssl.ca.location={folder}/ca.pem\n"
JAVA_TLS = "ssl.truststore.type=PEM\nssl.truststore.location={folder}/ca.pem\n"
LOGIN = "sasl.username=owner\nsasl.password={password}\n"
OAUTH = "sasl.mechanism=OAUTHBEARER\nsasl.oauthbearer.token.endpoint.url={token_url}\n"

WAYS = {
    "tls": ("TLS", TLS),
    "mutual tls": (
        "MUTUAL",
        TLS + "ssl.certificate.location={folder}/client.crt\nssl.key.location={folder}/client.key",
    ),
    "mutual tls, java pkcs12": (
        "MUTUAL",
        "security.protocol=SSL\n" + JAVA_TLS + "ssl.keystore.type=PKCS12\n"
        "ssl.keystore.location={folder}/client.p12\nssl.keystore.password={password}",
    ),
    "mutual tls, java pem": ("MUTUAL", TLS + "ssl.keystore.type=PEM\nssl.keystore.location={folder}/client.pem"),
    "mutual tls, java inline pem": (
        "MUTUAL",
        "security.protocol=SSL\nssl.truststore.certificates={ca}\n"
        "ssl.keystore.key={key}\nssl.keystore.certificate.chain={certificate}",
    ),
    "plain": ("SASL", SASL + LOGIN + "sasl.mechanism=PLAIN"),
    "scram": ("SASL", SASL + LOGIN + "sasl.mechanism=SCRAM-SHA-512"),
    "scram, java": (
        "SASL",
        "security.protocol=SASL_SSL\n" + JAVA_TLS + "sasl.mechanism=SCRAM-SHA-512\n"
        "sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \\\n"
        '    username="owner" \\\n    password="{password}";',
    ),
    "oauth": ("SASL", SASL + OAUTH + "sasl.oauthbearer.client.id=owner\nsasl.oauthbearer.client.secret={password}"),
    "oauth, java": (
        "SASL",
        SASL + OAUTH + "sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
        "clientId='owner' clientSecret='{password}';\nsasl.login.callback.handler.class="
        "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginCallbackHandler",
    ),
}

WRONG = "wrong-s3cret"
MISTAKES = {
    "plain password": ("SASL", WAYS["plain"][1].replace("{password}", WRONG), "Invalid username or password"),
    "scram password": ("SASL", WAYS["scram, java"][1].replace("{password}", WRONG), "invalid credentials"),
    "oauth secret": ("SASL", WAYS["oauth"][1].replace("{password}", WRONG), "sasl.oauthbearer"),
    "mechanism": ("SASL", SASL + LOGIN + "sasl.mechanism=SCRAM-SHA-256", "sasl.mechanism"),
    "authority": ("TLS", TLS.replace("ca.pem", "other-ca.pem"), "ssl.ca.location"),
    "no client certificate": ("MUTUAL", TLS, "ssl.certificate.location"),
    "key store password": ("MUTUAL", WAYS["mutual tls, java pkcs12"][1].replace("{password}", WRONG), "PKCS#12"),
    "advertised address": ("ASTRAY", "", "Connection refused.*advertised.listeners"),
    "no tls": ("TLS", "", "security.protocol"),
    "no login": ("SASL", TLS, "security.protocol"),
    "tls on a plain port": ("PLAINTEXT", TLS, "security.protocol"),
}


def settings_for(secured, tmp_path, listener, template, **others):
    files = {"ca": "ca.pem", "key": "client.key", "certificate": "client.crt"}
    inline = {name: (secured.folder / file).read_text().strip().replace("\n", " \\\n") for name, file in files.items()}
    path = tmp_path / "client.properties"
    path.write_text(template.format(**vars(secured), **inline))
    return Settings(brokers=secured.broker.address(listener), client_properties=str(path), **others)


@pytest.mark.parametrize("way", WAYS)
def test_records_go_both_ways(secured, tmp_path, way):
    settings, topic = settings_for(secured, tmp_path, *WAYS[way]), secured.broker.topic()
    assert partition_counts(connect(settings), [topic]) == {topic: 1}

    producer = Producer(client_properties(settings, "producer"))
    producer.produce(topic, b"hello")
    assert producer.flush(60) == 0
    consumer = Consumer(client_properties(settings, "consumer") | {"group.id": topic, "fetch.wait.max.ms": 10})
    consumer.assign([TopicPartition(topic, 0, 0)])
    assert consumer.poll(60).value() == b"hello"
    consumer.close()


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistake_gets_one_line_with_its_cause_and_no_secret(secured, tmp_path, caplog, capfd, mistake):
    listener, template, cause = MISTAKES[mistake]
    with caplog.at_level(logging.INFO), pytest.raises(MmdewError, match=cause) as caught:
        connect(settings_for(secured, tmp_path, listener, template), timeout=3)
    assert "\n" not in str(caught.value)
    assert "s3cret" not in str(caught.value)
    assert caplog.text + capfd.readouterr().err == ""


@pytest.mark.parametrize("mistake", ["scram password", "authority"])
def test_worker_stops_with_that_line_alone(secured, tmp_path, mistake):
    listener, template, cause = MISTAKES[mistake]
    settings = settings_for(secured, tmp_path, listener, template)
    command = [sys.executable, "-m", "mmdew_worker", "run", "--group=g", "--input=a", "--output=b"]
    command += ["--brokers", settings.brokers, "--client-properties", settings.client_properties]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    [line] = done.stderr.splitlines()
    assert (done.returncode, cause in line, "s3cret" in line) == (1, True, False)


def test_closed_port_is_named():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(MmdewError, match=f"{address}: .*Connection refused. Check --brokers"):
        connect(Settings(brokers=address), timeout=1)


def test_missing_topic_suggests_the_nearest(secured):
    topic = secured.broker.create_topic("card-payments")
    with pytest.raises(MmdewError, match=f"card-paymnets does not exist. Did you mean {topic}?"):
        partition_counts(connect(Settings(brokers=secured.broker.bootstrap)), ["card-paymnets"])


def test_forbidden_topic_is_not_called_missing(secured, tmp_path):
    settings = settings_for(secured, tmp_path, "SASL", WAYS["plain"][1].replace("owner", "reader"))
    with pytest.raises(MmdewError, match="lacks a permission on the topic"):
        partition_counts(connect(settings), [secured.broker.topic()])
