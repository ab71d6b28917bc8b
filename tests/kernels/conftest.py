import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most of these tests take a few steps, so optimising their code costs more than it saves."""
    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, "optimised" not in request.fixturenames)
    yield
    jax.config.update(name, before)


@pytest.fixture
def optimised():
    """Exempts a test that takes millions of steps from `quick_compilation`."""
