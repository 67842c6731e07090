from tests.faults.chaos import chaos


def test_short_chaos_loses_and_doubles_nothing(private_broker, tmp_path):
    with private_broker() as broker:
        verdict = chaos(broker, tmp_path, faults=6, seed=0, protocol="classic")
    assert verdict.matches, verdict
