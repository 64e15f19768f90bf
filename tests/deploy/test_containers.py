"""The manifests and the compose file: their schemas, and their commands on loopback."""

import importlib.metadata
import socket
import subprocess

import jsonschema
import numpy as np
import pytest
import yaml

import daskcum as dc
from tests.oracles import assert_close, skewed
from tests.processes import ROOT, environment, running

pytestmark = pytest.mark.slow

DEPLOY = ROOT / "deploy"
CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


def manifest(name):
    return yaml.safe_load((DEPLOY / "kubernetes" / f"{name}.yaml").read_text())


def strict(schema):
    """Refuse unknown fields, which the operator's schemas let pass."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    inner = [*schema.get("properties", {}).values(), schema.get("items")]
    for each in filter(None, inner):
        strict(each)
    return schema


@pytest.mark.parametrize("name", ["cluster", "job"])
def test_a_manifest_fits_the_operators_schema(name):
    path = importlib.metadata.distribution("dask-kubernetes").locate_file(f"{CRDS}/dask{name}.yaml")
    definition = yaml.safe_load(path.read_text())["spec"]
    version, document = definition["versions"][0], manifest(name)
    assert document.pop("apiVersion") == f"{definition['group']}/{version['name']}"
    assert document.pop("kind") == definition["names"]["kind"]
    cluster = document["spec"].get("cluster", document)["spec"]
    selector = cluster["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == document.pop("metadata")["name"]

    validator = jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]))
    validator.validate(document)
    cluster["worker"]["spec"]["containers"][0]["imagePulPolicy"] = "Always"
    assert not validator.is_valid(document)


def kubernetes_commands():
    job = manifest("job")["spec"]
    parts = {**job["cluster"]["spec"], "job": job["job"]}
    commands = {role: part["spec"]["containers"][0]["args"] for role, part in parts.items()}
    for role, part in manifest("cluster")["spec"].items():
        assert part["spec"]["containers"][0]["args"] == commands[role]
    return commands


def compose_commands():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    return {role: service["command"] for role, service in services.items()}


@pytest.mark.parametrize("commands", [kubernetes_commands, compose_commands])
def test_the_commands_of_the_containers_run_the_job(commands, tmp_path, store):
    x = skewed(30, 3)
    np.savetxt(tmp_path / "input.csv", x, delimiter=",")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    address = f"tcp://127.0.0.1:{port}"
    here = {
        "0.0.0.0": "127.0.0.1",
        "0.0.0.0:8787": "127.0.0.1:0",
        "8786": port,
        "tcp://scheduler:8786": address,
        "$(DASK_SCHEDULER_ADDRESS)": address,
        "$(DASK_WORKER_NAME)": "worker-0",
        "s3://bucket/data.zarr": "input.csv",
        "s3://bucket/out.zarr": "out.zarr",
    }
    words = {role: [here.get(word, word) for word in line] for role, line in commands().items()}
    words["worker"] += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    assert not any("0.0.0.0" in word for line in words.values() for word in line)
    options = {"cwd": tmp_path, "env": environment()}
    # The operator gives the workers this variable.
    staffed = {**options, "env": environment(DASK_SCHEDULER_ADDRESS=address)}
    with running(words["scheduler"], **options), running(words["worker"], **staffed):
        subprocess.run(words["job"], check=True, timeout=120, **options)
    assert_close(dc.open_zarr(store), dc.cumulants(x))
