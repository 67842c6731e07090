from tests.faults.chaos import chaos
from tests.support.scenario import RESTARTABLE


def test_short_chaos_loses_and_doubles_nothing(private_broker, tmp_path):
    with private_broker(RESTARTABLE) as broker:
        verdict = chaos(broker, tmp_path, faults=6, seed=0, protocol="classic")
    assert verdict.matches, verdict
