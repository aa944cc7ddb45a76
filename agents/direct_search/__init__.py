"""Direct policy search: CMA-ES on the parameters of a small policy, scored by simulation."""
