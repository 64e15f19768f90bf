import nbformat
import pytest
from nbclient import NotebookClient

from tests.processes import ROOT, environment

pytestmark = pytest.mark.slow


def execute(notebook, folder):
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}})
    inline = "module://matplotlib_inline.backend_inline"
    client.execute(env=environment(MPLBACKEND=inline, FOETAL_ECG="absent"))  # no download
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    outputs = execute(notebook, tmp_path)
    shown = {kind for output in outputs for kind in output.get("data", {})}
    assert {"image/png", "text/html"} <= shown
    assert not list(tmp_path.iterdir())
    assert not [each.text for each in outputs if "UserWarning" in each.get("text", "")]


@pytest.mark.parametrize("wanted", [True, False])
def test_progress_in_a_notebook(tmp_path, cluster, wanted):
    source = f"""
import dask, dask.array as da, distributed, daskcum as dc
dask.config.set({{"daskcum.progress": {wanted}, "daskcum.progress-delay": 0}})
dc.cumulants(da.ones((9, 2))).compute()
print("next")
with distributed.Client({cluster.scheduler_address!r}):
    dc.cumulants(da.ones((9, 2))).compute()
"""
    outputs = execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), tmp_path)
    text = "".join(output.text for output in outputs if output.name == "stdout")
    assert ["100%" in part for part in text.split("next")] == [wanted, wanted]
