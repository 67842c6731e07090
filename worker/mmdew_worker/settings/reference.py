"""Writes docs/settings.md and schemas/config.schema.json from the declarations. Run it in the repository's root."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

from mmdew_worker.settings.declaration import Declaration, declarations
from mmdew_worker.settings.declared import ALL, Settings

_INTRODUCTION = """\
# Settings

<!-- Made from worker/mmdew_worker/settings/declared.py by `python -m mmdew_worker.settings.reference`. -->

Each setting has three forms. The first that gives a value wins:

| Source | Example |
| --- | --- |
| Flag | `--commit-interval 250ms` |
| Environment variable; an empty one counts as unset | `MMDEW_COMMIT_INTERVAL=250ms` |
| The TOML file in `--config` or `MMDEW_CONFIG` | `commit-interval = "250ms"` |

```toml
brokers = "kafka-1:9092,kafka-2:9092"
group = "fraud"
input = ["payments"]
output = "payment-changes"
features = ["amount"]
categorical = ["country"]
arl = 1e7

[kafka]
"security.protocol" = "SSL"
```

One file can serve all commands: each takes its own settings and passes over the rest. An unknown name in the file is
an error. [config.schema.json](../schemas/config.schema.json) describes the file for editors.

| Value | Form |
| --- | --- |
| List (`,...`) | Separated by commas, by repeating the flag, or as a TOML array |
| `DURATION` | `100ms`, `30s`, `5m`, `12h`, `7d`, or seconds |
| `SIZE` | `500KB`, `64MiB`, `2GB`, or bytes |
| `NAME=VALUE` | A flag for each pair, a line for each in a variable, or a TOML table. Pairs from all three add up |
| Switch | `--name` or `--no-name`; `true` or `false` in a variable or the file |

The exit status is 0 on success, 2 for a wrong call or setting, and 1 for any other failure.
"""


def manual() -> str:
    declared = declarations(Settings)
    order = list(dict.fromkeys(each.section for each in declared))
    lines = [_INTRODUCTION]
    for section, members in groupby(sorted(declared, key=lambda d: order.index(d.section)), lambda d: d.section):
        header = "| Setting | Default | Commands | Meaning |\n| --- | --- | --- | --- |"
        lines += [f"## {section}\n", header, *map(_table_row, members), ""]
    return "\n".join(lines)


def _table_row(declared: Declaration) -> str:
    usage = declared.flag if declared.positional else f"{declared.flag} {declared.kind.metavar}".strip()
    commands = "all" if set(ALL) <= set(declared.commands) else ", ".join(c for c in ALL if c in declared.commands)
    cells = (f"`{usage}`", declared.shown_default and f"`{declared.shown_default}`", commands, declared.help)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def schema() -> dict[str, Any]:
    properties = {
        declared.key: {"description": declared.help, **declared.kind.schema}
        for declared in declarations(Settings)
        if not declared.positional
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "mmdew configuration file",
        "description": "The TOML file that --config names.",
        "type": "object",
        "properties": properties,
        "additionalProperties": False,
    }


def generated() -> dict[Path, str]:
    return {
        Path("docs/settings.md"): manual(),
        Path("schemas/config.schema.json"): json.dumps(schema(), indent=2, ensure_ascii=False) + "\n",
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
