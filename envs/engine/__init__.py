"""The compiled code that reads a model: one way to list, average and draw its outcomes."""
