"""Client properties: where they come from, what Java's become, and which are refused."""

from pathlib import Path

import pytest

from mmdew_worker.cluster import client_properties, connect
from mmdew_worker.cluster.properties import RESERVED
from mmdew_worker.cluster.properties_file import read_properties
from mmdew_worker.errors import UsageError
from mmdew_worker.monitor.logs import redact
from mmdew_worker.settings import Settings

BROKERS = "127.0.0.1:1"


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "client.properties"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def properties(role="consumer", **kafka):
    return client_properties(Settings(brokers=BROKERS, **kafka), role)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("a.b=c", "c"),
        ("  a.b  =  c  ", "c"),
        ("a.b: c", "c"),
        ("a.b c", "c"),
        ("a.b=", ""),
        ("a.b=x=y:z #w", "x=y:z #w"),
        ("a.b=one \\\n    two", "one two"),
        ("a.b=one\\\r\n two\r\n", "onetwo"),
        (r"a.b=C:\\certs\\", "C:\\certs\\"),
        (r"a.b=\u00e9\n\ ", "é\n "),
        ("# a.c=1 \\\n! a.d=2\n\na.b=old\na.b=new", "new"),
        ("a.b=last\\", "last"),
    ],
)
def test_file_is_read_as_java_reads_it(file, line, value):
    assert read_properties(file(line)) == {"a.b": value}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_file_may_be_in_any_usual_encoding(file, encoding):
    assert read_properties(file("sasl.username=zoë\n", encoding)) == {"sasl.username": "zoë"}


@pytest.mark.parametrize("stray", ["hunter2", 'password="hunter2";', "hunter2AAAA=="])
def test_stray_line_is_named_by_number_alone(file, stray):
    with pytest.raises(UsageError, match="line 2: ") as caught:
        read_properties(file(f"sasl.password=\n{stray}\n"))
    assert "hunter2" not in str(caught.value)


def test_missing_file_is_named(tmp_path):
    with pytest.raises(UsageError, match=r"absent\.properties: cannot read"):
        properties(client_properties=str(tmp_path / "absent.properties"))


def test_flags_beat_the_file_and_a_prefix_beats_the_bare_name(file):
    path = file(
        "bootstrap.servers=old:1\nclient.rack=file\nproducer.client.id=own\nclient.id=shared\nconsumer.debug=cgrp"
    )
    given = {"client_properties": str(path), "kafka": {"client.rack": "flag"}}
    producer, consumer = properties("producer", **given), properties("consumer", **given)
    assert (producer["bootstrap.servers"], producer["client.rack"], producer["client.id"]) == (BROKERS, "flag", "own")
    assert (consumer["client.id"], consumer["debug"], "debug" in producer) == ("shared", "cgrp", False)


def test_brokers_may_come_from_the_file_but_must_come(file):
    settings = Settings(client_properties=str(file("bootstrap.servers=a:1,b:2")))
    assert client_properties(settings, "admin")["bootstrap.servers"] == "a:1,b:2"
    with pytest.raises(UsageError, match="--brokers"):
        client_properties(Settings(), "admin")


@pytest.mark.parametrize("prefix", ["", "consumer.", "topic."])
@pytest.mark.parametrize("name", RESERVED)
def test_property_that_would_break_exactly_once_is_refused_by_name(name, prefix):
    with pytest.raises(UsageError, match=f"{name} cannot be set"):
        properties(kafka={prefix + name: "0"})


def test_manual_names_every_refused_property():
    manual = (Path(__file__).parents[2] / "docs" / "security.md").read_text()
    assert [name for name in RESERVED if f"`{name}`" not in manual] == []


def test_file_shared_with_java_clients_is_accepted(file):
    path = file(
        "acks=all\nenable.idempotence=true\nisolation.level=read_committed\nmax.poll.records=500\n"
        "key.serializer=org.example.Keys\nfetch.max.wait.ms=50\nssl.endpoint.identification.algorithm=\n"
        "sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required "
        r"""username='me' password="a\\"b;c d='e'";"""
    )
    own = properties()
    added = {name: value for name, value in properties(client_properties=str(path)).items() if name not in own}
    assert added == {
        "fetch.wait.max.ms": "50",
        "ssl.endpoint.identification.algorithm": "none",
        "sasl.username": "me",
        "sasl.password": "a\"b;c d='e'",
    }


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("sasl.jaas.config", 'com.sun.security.auth.module.Krb5LoginModule required keyTab="hunter2";', "only Plain"),
        ("sasl.jaas.config", 'x.PlainLoginModule required password="hunter2";', "must give username"),
        ("sasl.jaas.config", 'x.OAuthBearerLoginModule required token="hunter2";', "only clientId"),
        ("sasl.client.callback.handler.class", "org.example.Handler", "Java class"),
        ("ssl.truststore.location", "{store}", "keytool -list -rfc"),
        ("ssl.keystore.location", "{store}", "keytool -importkeystore"),
        ("ssl.keystore.location", "{store}.absent", "cannot read"),
        ("sasl.password", "${{env:NOT_SET_ANYWHERE}}", "NOT_SET_ANYWHERE"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_way_out(tmp_path, name, value, advice):
    store = tmp_path / "store.jks"
    store.write_bytes(bytes.fromhex("feedfeed00000002"))
    with pytest.raises(UsageError, match=advice) as caught:
        properties(kafka={name: value.format(store=store)})
    assert name in str(caught.value)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("name", ["no.such.thing", "consumer.no.such.thing", "producer.no.such.thing"])
def test_unknown_property_is_a_wrong_setting(name):
    with pytest.raises(UsageError, match=r"no\.such\.thing"):
        connect(Settings(brokers=BROKERS, kafka={name: "1"}))


def test_secret_from_the_environment_is_used_and_hidden(monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", "from-the-vault")
    assert properties(kafka={"sasl.password": "${env:KAFKA_PASSWORD}"})["sasl.password"] == "from-the-vault"
    assert redact("sent from-the-vault") == "sent [hidden]"
