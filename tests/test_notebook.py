"""The notebook runs in a kernel of its own, and its story holds."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "examples/why-an-anneal-fails.ipynb"
CLAIMS = """
assert len(encoding.atoms) == 28
assert abs(diagnosis.success[-1] - 0.116) < 0.02
assert diagnosis.optimal_levels == 1 and 2200 < diagnosis.least_gap.time < 2900
assert diagnosis.value_probabilities[4][-1] > 0.8
assert cured.success_interval[0] > 3 * diagnosis.success[-1]
"""


def test_the_notebook_explains_a_failure_and_triples_the_success(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3
