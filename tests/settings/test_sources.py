import json
import re
import tomllib
from pathlib import Path

import jsonschema
import pytest

from mmdew_worker.errors import UsageError
from mmdew_worker.settings import Settings, reference
from mmdew_worker.settings.declaration import declarations
from mmdew_worker.settings.sources import load

ROOT = Path(__file__).parents[2]


@pytest.fixture
def config(tmp_path):
    def write(text):
        path = tmp_path / "mmdew.toml"
        path.write_text(text)
        return str(path)

    return write


def test_a_flag_beats_a_variable_which_beats_the_file(config):
    path = config('group = "file"\noutput = "file"\nkey = "file"')
    environment = {"MMDEW_GROUP": "variable", "MMDEW_OUTPUT": "variable", "MMDEW_KEY": ""}
    settings = load("run", {"config": path, "group": "flag"}, environment)
    assert (settings.group, settings.output, settings.key) == ("flag", "variable", "file")


def test_the_file_can_be_named_by_a_variable_and_use_underscores(config):
    assert load("run", {}, {"MMDEW_CONFIG": config('commit_interval = "2s"')}).commit_interval == 2


def test_properties_from_all_sources_add_up(config):
    path = config('[kafka]\nsasl.username = "a"\n"linger.ms" = 5\n"enable.gapless" = true')
    settings = load("run", {"config": path, "kafka": ["linger.ms=7"]}, {"MMDEW_KAFKA": "sasl.password=x=y,z"})
    assert settings.kafka == {
        "sasl.username": "a",
        "linger.ms": "7",
        "enable.gapless": "true",
        "sasl.password": "x=y,z",
    }


def test_a_command_passes_over_the_settings_of_others(config):
    assert load("run", {"config": config('report = "a.html"')}, {"MMDEW_OUT": "-"}) == Settings()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("brokres = 'x'", "no setting 'brokres'. Did you mean brokers?"),
        ("[detector]\narl = 1e4", "top level"),
        ("arl = ", "is not TOML"),
        ("seed = 'x'", "mmdew.toml: seed needs a whole number"),
    ],
)
def test_a_fault_in_the_file_is_named(config, text, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        load("run", {"config": config(text)}, {})


def test_a_bad_variable_is_named():
    with pytest.raises(UsageError, match="MMDEW_COMMIT_INTERVAL needs a duration"):
        load("run", {}, {"MMDEW_COMMIT_INTERVAL": "soon"})


def test_a_misspelt_variable_draws_a_warning_but_those_of_kubernetes_do_not(capsys):
    load("run", {}, {"MMDEW_BROKER": "x", "MMDEW_PORT": "tcp://x", "MMDEW_SERVICE_HOST": "x"})
    assert capsys.readouterr().err == "mmdew: MMDEW_BROKER is not a setting. Did you mean MMDEW_BROKERS?\n"


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("commit_interval", "250ms", 0.25),
        ("commit_interval", "1.5", 1.5),
        ("expire_after", "7d", 7 * 86_400),
        ("max_state", "64MiB", 64 * 2**20),
        ("max_state", "2 gb", 2 * 10**9),
        ("max_state", "1e6", 10**6),
        ("arl", "1e4, 1e5", (1e4, 1e5)),
        ("input", "a,b,a", ("a", "b")),
        ("files", "a,b.csv", ("a,b.csv",)),
        ("until_caught_up", "Yes", True),
        ("seed", str(2**60 + 1), 2**60 + 1),
    ],
)
def test_values_are_read_in_their_usual_spellings(name, given, expected):
    assert getattr(Settings(**{name: given}), name) == expected


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("commit_interval", "0"),
        ("commit_interval", "5x"),
        ("arl", "nan"),
        ("seed", 1.5),
        ("seed", True),
        ("input", "a,"),
    ],
)
def test_a_value_that_makes_no_sense_is_refused(name, given):
    with pytest.raises(UsageError, match=f"--{name.replace('_', '-')} needs"):
        Settings(**{name: given})


def test_secrets_are_in_neither_the_repr_nor_an_error():
    assert "hunter2" not in repr(Settings(kafka=["sasl.password=hunter2"], schema_registry="http://u:hunter2@host"))
    with pytest.raises(UsageError) as error:
        Settings(kafka=["hunter2"])
    assert "hunter2" not in str(error.value)


def test_each_method_is_varied_by_its_own_sensitivity_alone():
    variants = Settings(method="adaptive,paper", arl="1e4,1e5", alpha="0.1,0.2,0.3").variants()
    assert [each.arl[0] for each in variants if each.method == ("adaptive",)] == [1e4, 1e5]
    assert [each.alpha[0] for each in variants if each.method == ("paper",)] == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("declared", [d for d in declarations(Settings) if d.shown_default], ids=lambda d: d.key)
def test_a_default_as_shown_can_be_typed_in(declared):
    assert declared.parse(declared.shown_default, "") == declared.default


def test_the_manual_and_the_schema_are_current():
    for path, text in reference.generated().items():
        assert (ROOT / path).read_text(encoding="utf-8") == text, "run: python -m mmdew_worker.settings.reference"


def test_the_manuals_example_loads_and_fits_the_schema(config):
    example = re.search(r"```toml\n(.*?)```", reference.manual(), re.DOTALL)[1]
    schema = json.loads((ROOT / "schemas/config.schema.json").read_text(encoding="utf-8"))
    jsonschema.validate(tomllib.loads(example), schema)
    assert load("run", {"config": config(example)}, {}).kafka == {"security.protocol": "SSL"}
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"seed": "x"}, schema)
