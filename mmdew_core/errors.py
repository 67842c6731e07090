"""What the detector raises."""


class SettingsError(ValueError):
    """A setting is out of its range, or does not belong to the method."""


class StateError(ValueError):
    """Saved state cannot be loaded. `position` says which of the states that were given."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position
