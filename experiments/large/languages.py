"""One way to write a model, so that NumPyro and PyMC are given the very same density."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol, TypeAlias

Tensor: TypeAlias = Any  # of JAX or of PyTensor
Shape: TypeAlias = tuple[int, ...]


class Language(Protocol):
    """A `family` has one name in both libraries, and takes its parameters in the same order."""

    @property
    def math(self) -> ModuleType: ...

    def free(self, name: str, family: str, *parameters: float, shape: Shape = ()) -> Tensor: ...

    def add(self, name: str, logdensity: Tensor) -> None: ...

    def observe(self, y: Tensor, family: str, *parameters: Tensor) -> None: ...


Model: TypeAlias = Callable[[Language], None]


class NumPyro:
    def __init__(self) -> None:
        import jax.numpy
        import numpyro

        self.math, self._numpyro, self._families = jax.numpy, numpyro, numpyro.distributions

    def free(self, name: str, family: str, *parameters: float, shape: Shape = ()) -> Tensor:
        families = self._families
        if family == "Flat":
            prior = families.ImproperUniform(families.constraints.real, (), shape)
        else:
            prior = getattr(families, family)(*parameters).expand(shape)
        return self._numpyro.sample(name, prior)

    def add(self, name: str, logdensity: Tensor) -> None:
        self._numpyro.factor(name, logdensity)

    def observe(self, y: Tensor, family: str, *parameters: Tensor) -> None:
        law = getattr(self._families, "BernoulliLogits" if family == "Bernoulli" else family)
        self._numpyro.sample("y", law(*parameters), obs=y)


class PyMC:
    def __init__(self) -> None:
        import pymc
        import pytensor.tensor

        self.math, self._pymc = pytensor.tensor, pymc

    def free(self, name: str, family: str, *parameters: float, shape: Shape = ()) -> Tensor:
        return getattr(self._pymc, family)(name, *parameters, shape=shape)

    def add(self, name: str, logdensity: Tensor) -> None:
        self._pymc.Potential(name, logdensity)

    def observe(self, y: Tensor, family: str, *parameters: Tensor) -> None:
        if family == "Bernoulli":
            self._pymc.Bernoulli("y", logit_p=parameters[0], observed=y)
        else:
            getattr(self._pymc, family)("y", *parameters, observed=y)


def in_numpyro(model: Model) -> Callable[[], None]:
    return lambda: model(NumPyro())


def in_pymc(model: Model) -> Any:
    import pymc

    with pymc.Model() as built:
        model(PyMC())
    return built
