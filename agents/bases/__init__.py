"""The functions f of (1.1)."""
