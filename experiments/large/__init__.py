"""Large models on public data, each written once for NumPyro and PyMC, and some in Stan too."""
