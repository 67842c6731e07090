"""Turns a Kafka error into one line that gives the cause and the way out."""

from confluent_kafka import KafkaError, KafkaException

from mmdew_worker.errors import MmdewError, UsageError
from mmdew_worker.monitor.logs import redact

_ACLS = "docs/security.md lists the ACLs that are needed."
_LOGIN = "Check sasl.mechanism and the credentials."
ADVICE = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: f"This user lacks a permission on the topic. {_ACLS}",
    KafkaError.GROUP_AUTHORIZATION_FAILED: f"This user lacks the Read permission on the group. {_ACLS}",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: (
        f"This user lacks the Write permission on transactional ids that start with the group's name. {_ACLS}"
    ),
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: f"This user lacks a permission on the cluster. {_ACLS}",
    KafkaError.SASL_AUTHENTICATION_FAILED: _LOGIN,
    KafkaError._AUTHENTICATION: _LOGIN,
    KafkaError._INVALID_ARG: "Check --client-properties and --kafka, which take librdkafka's properties.",
    KafkaError._TIMED_OUT: "Check that the brokers are up, and that their advertised addresses can be reached.",
}


def explain(failure: KafkaError | KafkaException, doing: str) -> MmdewError:
    """`doing` completes "Cannot ...", as in "create the topic alerts"."""
    error = failure.args[0] if isinstance(failure, KafkaException) else failure
    if not isinstance(error, KafkaError):
        return MmdewError(redact(f"Cannot {doing}: {error}."))
    kind = UsageError if error.code() == KafkaError._INVALID_ARG else MmdewError
    cause = " ".join(error.str().split()).rstrip(".")
    return kind(redact(f"Cannot {doing}: {cause}. {ADVICE.get(error.code(), '')}".strip()))
