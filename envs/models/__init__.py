"""The ways to define a problem, and the classical rules that come with one."""
