import re

from mmdew_worker.stream.topics import changelog_topic


def test_changelog_is_named_after_its_group_and_input():
    assert changelog_topic("fraud", "payments") == "fraud-payments-changelog"


def test_groups_that_no_topic_could_be_named_after_get_legal_and_distinct_changelogs():
    names = {changelog_topic(group, "in") for group in ("a b", "a/b", "a_b", "ä b", "g" * 300, "g" * 301)}
    assert len(names) == 6
    assert all(re.fullmatch(r"[\w.-]{1,249}", name, re.ASCII) for name in names)
