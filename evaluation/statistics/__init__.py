"""Summaries over training seeds, and over problems."""
