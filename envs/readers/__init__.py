"""Model files, read and written, and the tables of Gymnasium's own environments."""
