import inspect
import json
import shutil
from pathlib import Path

import pulser
import pytest
from pulser.backend import Results
from support.cli import tlsg as run
from support.samples import BEST, BEST_VALUE, bits_of, sample, sample_path

import pulser_tlsg as tlsg
from pulser_tlsg import cli

PATH = "c a weighted path\np edge 3 2\nn 1 2\nn 2 9\nn 3 3\ne 1 2\ne 2 3\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("path.txt").write_text(PATH)
    shutil.copy(sample_path("encoding"), "k23.json")


def answer(*arguments, **options):
    status, out, err = run(*arguments, "--json", **options)
    assert (status, err) == (0, "")
    return json.loads(out)


def test_solve_prints_the_results_attributes_and_saves_it():
    printed = answer("solve", "path.txt", "--shots", 50, "--repair", "majority", "-o", "r.json")
    assert (printed["solution"], printed["value"], printed["shots"]) == ([2], 9, 50)
    assert printed.keys() >= {
        *("solution", "value", "optimum", "atoms", "shots", "backend", "success_probability"),
        *("success_interval", "approximation_ratio", "baselines", "violation_rate"),
        *("broken_chain_rate", "distribution", "repaired"),
    }
    assert "records" not in printed
    assert tlsg.load("r.json").to_json() == printed


def test_the_summary_is_that_of_python():
    expected = tlsg.solve(tlsg.read("path.txt"), duration=400, seed=3)
    assert run("solve", "-", "--duration", 400, "--seed", 3, stdin=PATH) == (0, f"{expected}\n", "")


@pytest.mark.parametrize(
    ("command", "functions"),
    [
        (cli.solve, [tlsg.read, tlsg.solve]),
        (cli.encode, [tlsg.read, tlsg.encode]),
        (cli.verify, [tlsg.verify]),
        (cli.decode, [tlsg.decode]),
    ],
)
def test_every_python_option_is_a_flag_with_the_same_default(command, functions):
    flags = inspect.signature(command).parameters
    for function in functions:
        for name, option in inspect.signature(function).parameters.items():
            if option.kind is option.KEYWORD_ONLY and name != "config":
                assert flags[name].default == option.default


@pytest.mark.parametrize("command", ["solve", "encode"])
def test_every_plain_flag_reaches_python(command, monkeypatch):
    given = {"method": "m", "lattice": "l", "effort": 2.5, "device": "analog", "spacing": 6.0}
    given |= {"amplitude": 7.0, "detuning": 8.0, "weighting": "w", "copies": 3, "seed": 4}
    if command == "solve":
        given |= {"duration": 5, "backend": "b", "shots": 6, "repair": "r", "best_known": 1.5}
    received = {}

    def record(problem, **options):
        received.update(options, problem=problem.name)
        raise tlsg.RunError("That is far enough.")

    monkeypatch.setattr(tlsg, command, record)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    switches = ["--uniform", "--no-compensate", "--kernelize", "--problem", "cover"]
    assert run(command, "path.txt", *flags, *switches) == (1, "", "Error: That is far enough.\n")
    given |= {"uniform": True, "compensate": False, "kernelize": True, "problem": "cover"}
    given["device"] = pulser.AnalogDevice
    assert given.items() <= received.items()


def test_files_stand_for_pythons_objects():
    noise = pulser.NoiseModel(p_false_neg=0.3)
    schedule = tlsg.Schedule(
        times=[0, 0.2, 0.8, 1], amplitude=[0, 1, 1, 0], detuning=[-1, -1, 1, 1]
    )
    Path("noise.json").write_text(noise.to_abstract_repr())
    tlsg.save(schedule, "schedule.json")
    assert answer("encode", "path.txt", "--method", "crossing", "-o", "e.json")["vertices"] == 3
    embedding = tlsg.load("e.json").embedding
    tlsg.save(embedding, "atoms.json")
    expected = tlsg.solve(
        tlsg.read("path.txt"), embedding=embedding, schedule=schedule, noise=noise
    )
    for file in ("e.json", "atoms.json"):
        flags = ["--embedding", file, "--schedule", "schedule.json", "--noise", "noise.json"]
        assert answer("solve", "path.txt", *flags) == expected.to_json()


def test_a_saved_problem_or_gadget_is_solved():
    problem, gadget = (
        answer("solve", sample_path(kind), "--backend", "ground-state")
        for kind in ("problem", "gadget")
    )
    assert problem["value"] == BEST_VALUE
    assert gadget["row_probabilities"].keys() == {"0000", "0101", "1010", "1111"}


def test_a_layout_is_named_or_read_from_a_file():
    name, layout = next(iter(pulser.AnalogDevice.calibrated_register_layouts.items()))
    Path("layout.json").write_text(layout.to_abstract_repr())
    for given in (name, "layout.json"):
        answer("encode", "-", "--device", "analog", "--layout", given, "-o", "e.json", stdin="a b")
        assert tlsg.load("e.json").register.layout == layout


def test_the_accuracy_flags_reach_the_backend():
    printed = answer("solve", "path.txt", "--backend", "fast", "--tolerance", 0.02)
    assert printed["accuracy"]["tolerance"] == 0.02


def test_an_encoding_is_piped_to_verify():
    status, saved, err = run("encode", "-", "-o", "-", stdin=PATH)
    assert (status, json.loads(saved)["kind"], err) == (0, "encoding", "")
    assert run("verify", "-", stdin=saved).status == 0


def test_verify_fails_on_a_sequence_that_poses_another_problem():
    backwards = tlsg.Schedule(times=[0, 0.5, 1], amplitude=[0, 1, 0], detuning=[-0.5, -0.5, -0.5])
    with pytest.warns(tlsg.TLSGWarning):
        sequence = tlsg.annealing_sequence(sample("encoding"), schedule=backwards)
    Path("sequence.json").write_text(sequence.to_abstract_repr())
    assert run("verify", "k23.json", "--sequence", "sequence.json").status == 1


@pytest.mark.parametrize("form", ["counts", "saved", "pulser"])
def test_decode_takes_each_form_of_shots(form):
    encoding = sample("encoding")
    counts = {bits_of(encoding.embedding, BEST): 3, bits_of(encoding.embedding, {1}): 1}
    if form == "saved":
        tlsg.save(tlsg.Shots(counts), "shots.json")
    elif form == "pulser":
        reverse = {bits[::-1]: count for bits, count in counts.items()}
        results = Results.from_final_bitstrings(encoding.register.qubit_ids[::-1], 100, reverse)
        Path("shots.json").write_text(results.to_abstract_repr())
    else:
        Path("shots.json").write_text(json.dumps(counts))
    printed = answer("decode", "k23.json", "-", stdin=Path("shots.json").read_text())
    assert (printed["value"], printed["success_probability"]) == (BEST_VALUE, 0.75)


def test_draw_writes_the_format_that_the_name_asks_for():
    assert run("draw", "k23.json", "-o", "a.png", "--color", "chain", "--dpi", 30) == (0, "", "")
    assert run("draw", sample_path("schedule"), "--encoding", "k23.json", "-o", "b.svg").status == 0
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "blockade window" in Path("b.svg").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.txt", "missing.txt"),
        ("solve path.txt --backend qtip", "Did you mean 'qutip'"),
        ("solve path.txt --shots many", "--shots"),
        ("solve path.txt --effort nan", "effort"),
        ("solve path.txt --noise k23.json", "but this takes: calibration"),
        ("solve path.txt --noise loud", "--noise is 'loud', but must be one of device"),
        ("solve path.txt --schedule k23.json", "kind 'encoding', but this takes: schedule"),
        ("solve path.txt --backend fast --bond-dimension 8", "bond"),
        ("solve k23.json", "add --embedding k23.json"),
        ("solve k23.json --problem cover", "--problem does not apply"),
        ("solve - --schedule -", "Only one"),
        ("encode path.txt --layout round", "calibrated layouts"),
        ("verify path.txt", "not valid JSON"),
        ("verify -", "standard input"),
        ("verify k23.json --sequence k23.json", "not a Pulser Sequence"),
        ("decode k23.json k23.json", "shots are needed"),
        ("draw k23.json -o picture.doc", ".png"),
        ("draw k23.json -o -", ".png"),
        ("draw k23.json -o a.png --shot 01", "one for each atom"),
    ],
)
def test_bad_input_gets_a_message_and_status_2(line, message):
    status, out, err = run(*line.split())
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("nowhere/r.json", "Cannot write"),
        (".", "folder"),
        ("new/", "folder"),
        ("./path.txt", "also an input"),
        ("link.txt", "also an input"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(output, message, monkeypatch):
    monkeypatch.setattr(tlsg, "solve", lambda *_, **__: pytest.fail("began to solve"))
    Path("link.txt").symlink_to("path.txt")
    status, _, err = run("solve", "path.txt", "-o", output)
    assert status == 2 and message in err
    assert Path("path.txt").read_text() == PATH


def test_warnings_are_plain_lines_beside_a_clean_answer():
    status, out, err = run("solve", "-", "--json", stdin="a b\nb b\n")
    assert (status, json.loads(out)["value"]) == (0, 1)
    assert err.startswith("Warning: ") and err.count("\n") == 1 and "self-loop" in err


def test_labels_and_file_names_are_not_markup_or_escapes():
    nodes = [{"id": "[red]a[/b]"}, {"id": "\x1b[2Jb"}]
    status, out, _ = run("solve", "-", stdin=json.dumps({"nodes": nodes, "edges": []}))
    assert status == 0 and "[red]a[/b]" in out and "\x1b" not in out
    assert r"\x1b[2J[/b]" in run("verify", "\x1b[2J[/b]").err
