"""What is declared about a setting, and its names as a flag, a variable and a key of a file."""

from collections.abc import Collection
from dataclasses import field, fields
from typing import Any, NamedTuple, TypeVar

from mmdew_worker.errors import UsageError
from mmdew_worker.settings.kinds import Kind

T = TypeVar("T")


class Declaration(NamedTuple):
    attribute: str
    default: Any
    kind: Kind
    section: str
    commands: Collection[str]
    help: str
    positional: bool

    @property
    def key(self) -> str:
        return self.attribute.rstrip("_").replace("_", "-")

    @property
    def flag(self) -> str:
        return self.kind.metavar if self.positional else f"--{self.key}"

    @property
    def variable(self) -> str:
        return "MMDEW_" + self.key.replace("-", "_").upper()

    @property
    def shown_default(self) -> str:
        return "" if self.default is False or self.default in (None, (), {}) else self.kind.show(self.default)

    def parse(self, value: Any, source: str) -> Any:
        try:
            return self.kind.parse(value)
        except ValueError as error:
            raise UsageError(f"{source} {error}") from None


class Section(NamedTuple):
    """A heading in the help and the manual. Calling it declares a setting under that heading."""

    title: str

    def __call__(
        self,
        default: T,
        kind: Kind,
        commands: Collection[str],
        help: str,
        *,
        positional: bool = False,
        secret: bool = False,
    ) -> T:
        # `check` rehearses `run`, so the same command line must do for both.
        takers = {*commands, "check"} if "run" in commands else set(commands)
        declared = (default, kind, self.title, takers, help, positional)
        return field(default_factory=lambda: default, repr=not secret, metadata={"declared": declared})


def declarations(settings_class: type[Any]) -> list[Declaration]:
    return [Declaration(each.name, *each.metadata["declared"]) for each in fields(settings_class)]
