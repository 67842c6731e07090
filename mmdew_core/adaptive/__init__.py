"""The method `adaptive`, which docs/detector.md derives."""
