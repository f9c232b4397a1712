"""Programs in LP and MPS files, dimod's files, and terms in JSON, against their own formulas."""

import json
import math
import random
from itertools import combinations, product

import dimod
import pytest
from support.sample_files import told

from pulser_tlsg import InputError

MPS = (
    "NAME t\nOBJSENSE\n MAX\nROWS\n N obj\nCOLUMNS\n a obj 3\n b obj 5\n"
    "BOUNDS\n BV B a\n BV B b\nENDATA\n"
)
LP = "Maximize\n 3 a + 5 b\nSubject To\nBinary\n a b\nEnd\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MPS + "* The end\n", None),
        (MPS.replace("ROWS\n", "ROWS\n* The objective\n"), None),
        (MPS.replace("OBJSENSE\n MAX", " OBJSENSE MAXIMIZE"), None),
        (MPS.replace("OBJSENSE", "OBJSENS"), None),
        (MPS.replace(" ", "\xa0"), None),
        (LP.replace(" ", "\xa0"), None),
        (MPS + MPS, "line 13: 'NAME t' follows 'ENDATA'"),
        (
            MPS.replace("N obj", "N obj\n N risk").replace("obj 3", "obj 3 risk 9"),
            r"line 6: .*\['risk'\] was not used",
        ),
        (LP.replace(" b", " é").encode("cp1252"), "'é' was read as Windows-1252"),
    ],
)
def test_all_of_a_program_is_used_or_named(load, content, message):
    with told(message):
        program = load(content)
    assert program.maximize
    assert program.value(dict.fromkeys(program.variables, 1)) == 8


@pytest.mark.parametrize(
    "content",
    [
        "NAME t\nOBJSENSE MAXIMIZE\nROWS\n N obj\nCOLUMNS\n a obj 3\n one obj 5\n"
        "BOUNDS\n BV B a\n FX B one 1\nENDATA\n",
        "max\nobj:\n+3 a\n+5 one\ns.t.\nbounds\n 1 <= one <= 1\nbinary\n a\nend\n",
    ],
)
def test_a_program_keeps_its_sense_and_its_constant(load, content):
    program = load(content)
    assert program.maximize
    assert [program.value({"a": 1, "one": one}) for one in (0, 1)] == [None, 8]


def values(problem, *ranges, names="xyz"):
    """The problem's value at each point of a grid."""
    return [problem.value(dict(zip(names, point, strict=False))) for point in product(*ranges)]


def lp(constraints, objective="3 x + 2 y", ending="Binary\n x y"):
    return f"Maximize\n obj: {objective}\nSubject To\n {constraints}\n{ending}\nEnd\n"


@pytest.mark.parametrize(
    "constraints",
    [
        "c: x + y + 1 <= 2",
        "c: 0.1 + 0.2 x + 0.2 y <= 0.3 \\ a comment, 1 + [",
        "- 1e-1 - x\n - y >= - 11e-1",
        "c: [ x * y ] = 0",
        "c: 1 - [ 1e-1 x * y + 9e-1 y*x ] >= 1",
        "c: - [ - x ^ 2 - y^2 ] <= 1",
        "c: x + y - [ x * y - 2 x\n * y ] + 3 <= 4",
        "c: x <= 1\nLazy Constraints\n x + y <= 1",
    ],
)
@pytest.mark.filterwarnings("ignore:.*appears more than once")
def test_spellings_of_not_both(load, constraints):
    assert values(load(lp(constraints)), (0, 1), (0, 1)) == [0, 2, 3, None]


@pytest.mark.parametrize(
    "names", [("x[0]", "x[1]"), ("at[a-b,-1]", "at[1][2].on"), ("x[0, 1]", "e1")]
)
def test_names_keep_their_brackets(load, names):
    x, y = names
    content = lp(
        f"not[0,1]: {x} + [ {x} * {y} ] <= 1",
        f"3 {x} + 2e0 {y}",
        f"Bounds\n {x} <= 1\nBin\n {x} {y}",
    )
    problem = load(content)
    assert values(problem, (0, 1), (0, 1), names=names) == [0, 2, 3, None]
    assert list(problem.constraints) == ["not[0,1]"]


def test_random_constrained_models_in_each_file(load):
    for seed in range(15):
        rng, cqm = random.Random(seed), dimod.ConstrainedQuadraticModel()
        x, y, z = *dimod.Binaries("xy"), dimod.Integer("z", lower_bound=-1, upper_bound=2)
        sums = [
            sum(rng.randint(-3, 3) * term for term in (x, y, z, x * y, y * z, z * z, 1))
            for _ in range(2)
        ]
        cqm.set_objective(sums[0])
        cqm.add_constraint(sums[1] <= 2, label="c")
        ranges = (0, 1), (0, 1), range(-1, 3)
        points = [dict(zip("xyz", point, strict=True)) for point in product(*ranges)]
        expected = [cqm.objective.energy(p) if cqm.check_feasible(p) else None for p in points]
        with cqm.to_file() as file:
            for content in (file.read(), dimod.lp.dumps(cqm)):
                assert values(load(content), *ranges) == expected, seed


QUADRATIC_MPS = """NAME t
ROWS
 N obj
 L c
COLUMNS
 x obj 3 c 1
 y obj 2
RHS
 RHS c 1 obj -10
BOUNDS
 BV B x
 BV B y
QCMATRIX c
 x y 0.5
 y x 0.5
ENDATA
"""


def test_a_quadratic_constraint_in_mps(load):
    assert values(load(QUADRATIC_MPS), (0, 1), (0, 1)) == [10, 12, 13, None]


@pytest.mark.parametrize("cost", ["4.000000000000e+00", "-4.000000000000e0"])
def test_a_maximum_as_pulp_3_and_pulp_4_write_it(load, cost):
    content = (
        f"*SENSE:Maximize\nNAME s\nROWS\n N OBJ\nCOLUMNS\n x OBJ {cost}\nBOUNDS\n BV B x\nENDATA\n"
    )
    assert load(content).maximize
    assert values(load(content), (0, 1)) == [0, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lp("x + y <= 1", "9007199254740993 x + y"), "line 2: 9007199254740993 would be rounded"),
        (lp("x + y <= 1", ending="Bounds\n Y = 0\nBinary\n x y"), "line 6: 'Y' has a bound"),
        (lp("x + e1 <= 1e1", "x + 3e1", "Binary\n x e1"), "line 2: '3e1' .* 3 times e1"),
        (lp("2e+3 x <= 1", "x + e", "Binary\n x e"), "line 4: '2e' .* 2 times e"),
        (lp("x <= 1 - y\n x + y <= 1"), "line 4: HiGHS cannot read it as lp"),
        (lp("x[0] y[1] <= 1"), r"line 4: .*y\[1\]"),
        (lp("x + y <= 2", ending="Binary\n x y\nSOS\n s: S1:: x:1 y:2"), "SOS"),
        (lp("x <= 1", ending="Bounds\n y = 1\nBinary\n x\nSemi-continuous\n y"), "'y' is semi"),
        (lp("[ x * w ] <= 0"), "'w' is continuous"),
        (QUADRATIC_MPS.replace("B y", "B y\n FX B Y 0"), "line 13: 'Y' has a bound"),
        (QUADRATIC_MPS.replace("obj 3", "obj 3,5"), "line 6: '3,5' is not a number"),
        (QUADRATIC_MPS.replace("obj 2", "obj 9007199254740993"), "line 7: .* would be rounded"),
        (QUADRATIC_MPS.replace("y x", "y w"), "line 15: an entry must be two of the variables"),
        ('{"linear": {"a": 1}, "quadratic": {"a-b": 2}}', "'a-b' in 'quadratic' is not a product"),
        ('{"(0, 1)": 4, "(1,)": "heavy"}', r"the term \(1\) has 'heavy'"),
        ('{"(0, 1)": 4, "(0, 1)": 4}', "is repeated"),
        (
            '{"linear_terms": [{"id": 0, "coeff": 1, "scale": 2}]}',
            "must be variables and a 'coeff'",
        ),
        ("[[[0, null], 4]]", "null or NaN in place of a variable"),
        ('{"vartype": "integer", "linear": {"a": 1}}', "must be spin or binary"),
        (b"DIMODCQM\x02", "dimod cannot load"),
    ],
)
def test_what_would_be_misread_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def by_degree(terms, spell):
    parts = {"offset": terms[()]}
    for name, degree in (("linear", 1), ("quadratic", 2), ("cubic", 3)):
        parts[name] = {spell(term): c for term, c in terms.items() if len(term) == degree}
    return parts


SPELLINGS = {
    "tuples": lambda terms: {str(term): c for term, c in terms.items()},
    "lists": lambda terms: {"terms": {json.dumps(term): c for term, c in terms.items()}},
    "sets": lambda terms: {str(frozenset(term)): c for term, c in terms.items()},
    "items": lambda terms: list(terms.items()),
    "texts": lambda terms: [(term, str(c)) for term, c in terms.items()],
    "commas": lambda terms: by_degree(terms, lambda term: ",".join(map(str, term))),
    "stars": lambda terms: {"*".join(map(str, t)) or "constant": c for t, c in terms.items()},
    "objects": lambda terms: {"terms": [{"c": c, "ids": term} for term, c in terms.items()]},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("names", [(0, 1, 2, 7), ("a", "b b", "x[0,1]", "é")])
@pytest.mark.parametrize("degree", [2, 3])
def test_every_spelling_of_terms_gives_their_sum(load, spelling, names, degree):
    rng = random.Random(0)
    terms = {t: rng.randint(-9, 9) / 2 for k in range(degree + 1) for t in combinations(names, k)}
    for problem, states in (("qubo", (0, 1)), ("ising", (-1, 1))):
        model = load(json.dumps(SPELLINGS[spelling](terms)), problem=problem)
        for point in product(states, repeat=4):
            at = dict(zip(names, point, strict=True))
            assert model.value(at) == sum(c * math.prod(map(at.get, t)) for t, c in terms.items())


@pytest.mark.parametrize(
    "content",
    [
        {"h": {"0": 0.3}, "J": {"(0, 1)": -0.6}, "offset": 3},
        {"h": [0.3, 0], "J": [[0, 1, -0.6]], "offset": 3},
        {"type": "ISING", "linear": {"0": 0.3}, "quadratic": {"0": {"1": -0.6}}, "constant": 3},
        {
            "version": "1.0.0",
            "id": 7,
            "metadata": {"generator": "ran"},
            "variable_ids": [0, 1],
            "variable_domain": "spin",
            "scale": 3,
            "offset": 1,
            "linear_terms": [{"id": 0, "coeff": 0.1}],
            "quadratic_terms": [{"id_tail": 0, "id_head": 1, "coeff": -0.2}],
        },
    ],
)
def test_a_file_that_says_that_it_has_spins(load, content):
    found = values(load(json.dumps(content)), (-1, 1), (-1, 1), names=(0, 1))
    assert found == pytest.approx([2.1, 3.3, 3.9, 2.7])


def test_terms_that_do_not_say_what_they_are(load):
    with told("read as 0 or 1, but may be spins"):
        assert load('{"(0,)": 1, "(0, 1)": 2}').name == "qubo"
    with told("key 'sense' was not used"):
        load('{"linear": {"a": 1}, "sense": "max"}', problem="qubo")
    assert load('{"a,b": 2, "b,c": 3}', problem="maxcut").value({"b"}) == 5


def test_an_mps_bound_without_a_variable_is_refused(load):
    with pytest.raises(InputError, match="a bound names no variable"):
        load("NAME t\nROWS\n N obj\nCOLUMNS\n a obj 3\nBOUNDS\n BV B \n BV B a\nENDATA\n")
