"""The most that a record may hold. Past any of these it is a dead letter, found in bounded time and memory."""

MAX_RECORD_BYTES = 4 << 20
MAX_KEY_BYTES = 1024
MAX_DEPTH = 32
"""Levels of objects and arrays, the outermost included."""
MAX_VALUES = 100_000
"""Values in one observation, at any depth, features or not."""
MAX_ROWS = 100_000
"""Observations in one array of arrays."""
MAX_FEATURES = 4096
MAX_NAME = 256
"""Characters in a field's dotted path. A field with a longer one is passed over."""
