import pytest

from gaul_jax.core import arrays


@pytest.fixture(autouse=True)
def on_host(x64):
    with arrays.on_host():
        yield
