"""Transition tables: built from a model, or read from what users already have."""
