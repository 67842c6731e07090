"""Detection quality: the three methods beside other detectors. Run `python -m benchmarks.detection --help`."""
