"""The shipped deployment files, and ways to use them without containers."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from ruamel.yaml import YAML

from tests.harness import tools
from tests.harness.relay import environment
from tests.harness.waiting import free_port

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def tool(name):
    """The path of a program, which may be one of the virtual environment's."""
    return tools.program(name, Path(sys.executable).parent)


def run(*command, **options):
    """Return the output of a command that must succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def program(folder, name, script):
    """Write a stand-in for the program `name`. Returns a PATH on which it comes first."""
    path = folder / "stand-ins" / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return f"{path.parent}{os.pathsep}{os.environ['PATH']}"


def kubectl_environment(folder, port):
    """Points kubectl at loopback. Some builds ask their cluster for its version before any command."""
    config = {
        "clusters": [{"name": "local", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "contexts": [{"name": "local", "context": {"cluster": "local"}}],
        "current-context": "local",
    }
    (folder / "kubeconfig").write_text(json.dumps(config))
    return environment({"KUBECONFIG": str(folder / "kubeconfig"), "HOME": str(folder)})


def documents(text):
    return list(YAML(typ="safe").load_all(text))


def read(path):
    (document,) = documents(path.read_text())
    return document


def relocated(text, replacements):
    """`text` with a container's paths and addresses replaced, each of which must occur in it."""
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def haproxy_command(folder, port, certificates, ingress_ports):
    """Runs the Compose proxy's file on loopback."""
    places = {":8443": f"127.0.0.1:{port}", "/run/secrets": certificates}
    places |= {f"ingress-{n}:8080": f"127.0.0.1:{number}" for n, number in enumerate(ingress_ports, 1)}
    places["parse-resolv-conf"] = f"nameserver unused 127.0.0.1:{free_port()}"
    path = folder / "haproxy.cfg"
    path.write_text(relocated((DEPLOY / "compose" / path.name).read_text(), places))
    return [tool("haproxy"), "-db", "-f", path]


def make_secrets(folder):
    """Run the shipped script in `folder`, and return the folder of secrets."""
    tool("openssl")
    run(shutil.copy(DEPLOY / "make-secrets", folder))
    return folder / "secrets"


def mount(secrets, names, folder):
    """A folder with only the secrets that one container is given."""
    folder.mkdir(parents=True)
    for name in names:
        shutil.copy(secrets / name, folder)
    return folder
