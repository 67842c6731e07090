"""Reads files and data frames, as people save them, into observations."""
