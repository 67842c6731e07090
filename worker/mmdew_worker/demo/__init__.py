"""`mmdew demo`: generated streams with planted changes, and a display of what the worker finds in them."""
