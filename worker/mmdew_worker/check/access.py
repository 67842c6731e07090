"""Whether this user may do what a worker does. Each function says what it found, or raises what is wrong."""

import uuid

from confluent_kafka import (
    ConsumerGroupTopicPartitions,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AclOperation, AdminClient, NewTopic

from mmdew_worker.checkpoint import refusals
from mmdew_worker.cluster import client_properties, explain, partition_counts
from mmdew_worker.errors import MmdewError
from mmdew_worker.settings import Settings
from mmdew_worker.stream.topics import CHANGELOG_CONFIG, Topics, changelog_topic

SECONDS = 15
NO_SUCH_PARTITION = 2**31 - 1
READ, WRITE, DESCRIBE_CONFIGS = AclOperation.READ, AclOperation.WRITE, AclOperation.DESCRIBE_CONFIGS


class Access:
    def __init__(self, settings: Settings, admin: AdminClient) -> None:
        self._settings, self._admin, self._topics = settings, admin, Topics(settings, admin)

    def cluster(self) -> str:
        properties = client_properties(self._settings, "admin")
        security = [properties.get("security.protocol", "plaintext"), properties.get("sasl.mechanism")]
        brokers = len(self._admin.describe_cluster(request_timeout=SECONDS).result().nodes)
        return f"{counted(brokers, 'broker')}, reached by {' with '.join(filter(None, security)).upper()}"

    def input(self, topic: str) -> str:
        count = partition_counts(self._admin, [topic])[topic]
        self._require(topic, READ, DESCRIBE_CONFIGS)
        return f"{counted(count, 'partition')}, readable"

    def output(self, topic: str) -> str:
        if self._topics.identity(topic) is None:
            return self._creatable(NewTopic(topic, 1))
        self._require(topic, WRITE)
        return "writable"

    def changelog(self, topic: str) -> str:
        changelog = changelog_topic(str(self._settings.group), topic)
        count = partition_counts(self._admin, [topic])[topic]
        if (identity := self._topics.identity(changelog)) is None:
            return self._creatable(NewTopic(changelog, count, config=CHANGELOG_CONFIG))
        self._require(changelog, READ, WRITE, DESCRIBE_CONFIGS)
        self._topics.check_changelog(changelog)
        if identity.partition_count < count:
            if self._settings.on_new_partitions == "stop":
                raise refusals.new_partitions(topic, identity.partition_count, count)
            self._require(changelog, AclOperation.ALTER)
        return "compacted, readable and writable"

    def group(self) -> str:
        # A commit needs the same permission as joining does, and one for a partition that cannot exist stores nothing.
        group, nowhere = str(self._settings.group), TopicPartition(self._settings.input[0], NO_SUCH_PARTITION, 0)
        asked = ConsumerGroupTopicPartitions(group, [nowhere])
        answer = self._admin.alter_consumer_group_offsets([asked], request_timeout=SECONDS)[group].result()
        error = answer.topic_partitions[0].error
        if error and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            raise explain(error, "join it")
        return "may be joined"

    def transactions(self) -> str:
        # An id of its own: that of a running worker would fence it.
        own = {"transactional.id": f"{self._settings.group}-check-{uuid.uuid4().hex[:8]}", "log_level": 0}
        try:
            Producer(client_properties(self._settings, "producer") | own).init_transactions(SECONDS)
        except KafkaException as error:
            raise explain(error, "start one") from None
        return "may be started"

    def _require(self, topic: str, *needed: AclOperation) -> None:
        topics = TopicCollection([topic])
        answer = self._admin.describe_topics(topics, include_authorized_operations=True, request_timeout=SECONDS)
        allowed = answer[topic].result().authorized_operations
        # Some services that speak Kafka's protocol do not tell.
        if lacking := [] if allowed is None else [each for each in needed if each not in allowed]:
            names = " and ".join(each.name.title().replace("_", "") for each in lacking)
            raise MmdewError(f"This user lacks {names} on the topic. docs/security.md lists the ACLs that are needed.")

    def _creatable(self, topic: NewTopic) -> str:
        try:
            self._admin.create_topics([topic], validate_only=True, request_timeout=SECONDS)[topic.topic].result()
        except KafkaException as error:
            raise explain(error, "create it, and it does not exist") from None
        return "does not exist yet, and a worker may create it"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
