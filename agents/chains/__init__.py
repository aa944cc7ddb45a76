"""The Markov chain of one policy: its closed classes, its value and where it goes."""
