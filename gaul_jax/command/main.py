"""Read the arguments and the model file, call `sample`, and print."""

import argparse
import functools
import sys
import traceback
import types
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jax

from gaul_jax.command import plot
from gaul_jax.core.types import Key
from gaul_jax.interop import stan
from gaul_jax.results.result import Result
from gaul_jax.results.storage import check_destination
from gaul_jax.results.verdict import SamplingWarning
from gaul_jax.sampling.sample import sample

_EXAMPLE = Path(__file__).with_name("eight_schools.py")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _integer(minimum: int, maximum: int = sys.maxsize) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not minimum <= int(text) <= maximum:
            limit = f" and <= {maximum}" if maximum < sys.maxsize else ""
            raise argparse.ArgumentTypeError(f"must be >= {minimum}{limit}; got {text}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gaul-jax", description="Sample a posterior, with nothing to tune.")
    command = parser.add_subparsers(required=True, metavar="{sample}").add_parser(
        "sample",
        help="fit a model file, or the eight schools, and print a summary",
        description="Fit a model and print a summary. Warnings go to standard error.",
    )
    add = command.add_argument
    add(
        "model",
        nargs="?",
        type=Path,
        default=_EXAMPLE,
        metavar="MODEL",
        help="a .stan file, or Python that defines logdensity(position) and initial_position "
        "(default: the eight schools)",
    )
    add("data", nargs="?", type=Path, metavar="DATA.json", help="for a .stan file")
    add("--chains", type=_integer(1), default=4, metavar="N", help="default: 4")
    add("--draws", type=_integer(1), metavar="N", help="a chain (default: 1000)")
    add("--target-ess", type=_integer(1), metavar="N", help="draw until this ESS is reached")
    add("--warmup", type=_integer(0), metavar="N", help="steps a chain (default: automatic)")
    add("--seed", type=_integer(0, 2**32 - 1), default=0, metavar="N", help="default: 0")
    add("--no-metropolis", action="store_true", help="faster on large models, slightly biased")
    add("--float32", action="store_true", help="use JAX's default precision, not float64")
    add("--plot", type=Path, metavar="FILE", help="draw traces and marginals (.png, .pdf, .svg)")
    add("--out", type=Path, metavar="FILE", help="a checkpoint, also for gaul_jax.load")
    return parser


def _read_model(path: Path) -> types.ModuleType:
    if not path.is_file():
        raise FileNotFoundError(f"no such model file: {path}")
    module = sys.modules["gaul_jax_model"] = types.ModuleType("gaul_jax_model")
    module.__file__ = str(path)
    if path != _EXAMPLE:
        sys.path.insert(0, str(path.resolve().parent))  # as Python does for a script
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    missing = [name for name in ("logdensity", "initial_position") if name not in vars(module)]
    if missing:
        raise ValueError(f"{path} must define {' and '.join(missing)}")
    return module


def _sampler(options: argparse.Namespace, key: Key) -> Callable[..., Result]:
    if options.model.suffix.lower() == ".stan":
        if options.float32:
            raise ValueError("a Stan program always runs in float64; leave out --float32")
        return functools.partial(stan.sample, key, options.model, options.data)
    if options.data:
        raise ValueError(f"only a .stan file takes data; {options.model} must read its own")
    model = _read_model(options.model)
    return functools.partial(sample, key, model.logdensity, model.initial_position)


def _sample(options: argparse.Namespace) -> None:
    outputs = [check_destination(path) for path in (options.out, options.plot) if path]
    files = [path.resolve() for path in (options.model, options.data) if path] + outputs
    if len(set(files)) < len(files):
        raise ValueError("the model, its data, --out and --plot must be different files")
    if options.plot:
        plot.check_format(options.plot)
    jax.config.update("jax_enable_x64", not options.float32)
    sampler = _sampler(options, jax.random.key(options.seed))
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        result = sampler(
            num_chains=options.chains,
            num_draws=options.draws,
            target_ess=options.target_ess,
            num_warmup=options.warmup,
            metropolis=not options.no_metropolis,
            checkpoint=options.out,
        )
    print(result._heading(), result.summary().table(), sep="\n", flush=True)
    for message in result.warnings:
        print(f"Warning: {message}", file=sys.stderr)
    if options.plot:
        plot.plot_traces(result, options.plot)


def _described(error: Exception, model: Path) -> str:
    if model.suffix.lower() == ".stan":  # Stan shows the lines around a mistake
        return str(error).strip()
    text = (str(error).strip().splitlines() or [""])[0]
    if isinstance(error, SyntaxError):
        return f"{model}: SyntaxError: {text}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(model)]
    return f"{model}, line {frames[-1].lineno}: {type(error).__name__}: {text}" if frames else text


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        _sample(options)
    except KeyboardInterrupt:
        print("gaul-jax: interrupted", file=sys.stderr)
        return 130
    except Exception as error:  # the model file can raise anything
        print(f"gaul-jax: error: {_described(error, options.model)}", file=sys.stderr)
        return 1
    return 0
