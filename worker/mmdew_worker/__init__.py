"""Everything around the detector, and the `mmdew` command."""
