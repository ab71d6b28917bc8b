"""The `gaul-jax` command."""
