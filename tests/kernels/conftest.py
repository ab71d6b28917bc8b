import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most of these tests take a few steps, so optimising their code costs more than it saves."""
    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, not getattr(request.module, "TAKES_MANY_STEPS", False))
    yield
    jax.config.update(name, before)
