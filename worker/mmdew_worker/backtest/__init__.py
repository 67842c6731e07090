"""Runs the worker's own detection over files, frames and topics, and judges the outcome."""
