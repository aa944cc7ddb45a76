"""Solvers that hold one number per state."""
