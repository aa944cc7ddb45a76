"""A policy as one Python file that needs only NumPy."""
