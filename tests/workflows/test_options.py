import inspect
import subprocess
import sys

import networkx as nx
import pytest

import pulser_tlsg as tlsg
from pulser_tlsg.emulation import make_config
from pulser_tlsg.workflows import options
from pulser_tlsg.workflows.saved import FILE_LOADERS

STEPS = (tlsg.sample, tlsg.encode, tlsg.annealing_sequence, tlsg.decode)


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


@pytest.mark.parametrize(
    ("function", "stage", "others"),
    [
        (tlsg.read, options.READ_OPTIONS, {}),
        (tlsg.encode, options.ENCODE_OPTIONS, {"seed": 0}),
        (tlsg.annealing_sequence, options.PULSE_OPTIONS, {}),
        (tlsg.sample, options.SAMPLE_OPTIONS, {"seed": None, "config": None}),
        (make_config, options.ACCURACY_OPTIONS, {}),
        (tlsg.decode, options.DECODE_OPTIONS, {"tuning_shots": 0}),
    ],
)
def test_each_stage_declares_the_keywords_and_defaults_of_its_function(function, stage, others):
    assert defaults(function) == {option.name: option.default for option in stage} | others


def test_solve_has_every_option_of_the_steps_and_no_other():
    of_steps = {k: v for step in STEPS for k, v in defaults(step).items()}
    del of_steps["tuning_shots"]  # Only shots from elsewhere need to be told their cost.
    assert defaults(tlsg.solve) == of_steps
    with pytest.raises(TypeError, match=r"'efort'\. Did you mean 'effort'"):
        tlsg.solve(nx.path_graph(2), efort=2)


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("tolerance", "FastConfig"), ("pieces", "solve_in_pieces"), ("runs", "solve_in_pieces")],
)
def test_solve_says_where_python_has_a_flag(name, remedy):
    with pytest.raises(TypeError, match=remedy):
        tlsg.solve(nx.path_graph(2), **{name: 1})


@pytest.mark.parametrize("option", options.OPTIONS.values(), ids=lambda option: option.name)
def test_a_declaration_is_whole(option):
    assert option.check(option.default) == option.default
    assert bool(option.valid_names()) == bool(option.choices_import_path)
    assert option.takes_file == (option.name in FILE_LOADERS)


def test_the_declaration_imports_nothing_heavy():
    code = "import sys, pulser_tlsg.cli; print({'pulser', 'numba', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_public_function_refuses_an_unknown_keyword_with_an_input_error():
    modules = tlsg, tlsg.hardware, tlsg.gadgets, tlsg.experiments
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        with pytest.raises(tlsg.InputError, match=f"{function.__name__} has no option 'colour'"):
            function(nx.path_graph(2), colour="red")
    with pytest.raises(tlsg.InputError, match=r"config=FastConfig\(tolerance="):
        tlsg.sample(None, tolerance=0.1)
    with pytest.raises(tlsg.InputError, match="an option of encode"):
        tlsg.annealing_sequence(None, device="aquila")
