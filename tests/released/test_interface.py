"""Every name, argument and flag of a release is still there.

To record a release, install it and run: python test_interface.py > COMMIT/interface.txt
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest
from typer.main import get_command

from pulser_tlsg.cli import app

MODULES = ["", ".problems", ".gadgets", ".hardware", ".experiments", ".ocean"]
# The manual says that these are made by functions, and that their constructors are not public.
MADE = {"Embedding", "Encoding", "Problem", "Report", "Result", "SearchResult", "Submission"}
MADE |= {"BatchPending", "InputError", "RunError", "TLSGError", "TLSGWarning", "Verification"}
MADE |= {"Diagnosis", "Forecast", "HybridResult"}
# The manual does not name these members, with which errors word their messages.
UNDOCUMENTED = {"quoted", "worded"}


def arguments(name, function):
    for place, (key, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            yield f"{name}({key})"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{name}({key} at {place})"
        if argument.default is not argument.empty:
            yield f"{name}({key} is optional)"


def members(name, kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [key for base in kind.mro() if "pulser_tlsg" in base.__module__ for key in vars(base)]
    for key in {*fields, *own} - UNDOCUMENTED:
        if not key.startswith("_"):
            yield f"{name}.{key}"
            if inspect.isroutine(method := getattr(kind, key, None)) and callable(method):
                yield from arguments(f"{name}.{key}", method)


def flags(name, command):
    for parameter in command.params:
        yield from (f"{name} {o}" for o in parameter.opts + parameter.secondary_opts if o[0] == "-")
    for key, inner in getattr(command, "commands", {}).items():
        yield f"{name} {key}"
        yield from flags(f"{name} {key}", inner)


def interface():
    yield from flags("tlsg", get_command(app))
    for module in (importlib.import_module(f"pulser_tlsg{suffix}") for suffix in MODULES):
        for key in module.__all__:
            name, thing = f"{module.__name__}.{key}", getattr(module, key)
            yield name
            if inspect.isclass(thing):
                yield from members(name, thing)
            if callable(thing) and key not in MADE:
                yield from arguments(name, thing)


@pytest.mark.parametrize(
    "record", sorted(Path(__file__).parent.glob("*/interface.txt")), ids=lambda p: p.parent.name
)
def test_the_released_interface_remains(record):
    assert set(record.read_text(encoding="utf-8").splitlines()) - set(interface()) == set()


if __name__ == "__main__":
    print(*sorted(set(interface())), sep="\n")
