"""The dictionary of candidate bases, which follows the structure found in a model."""
