"""The manifests on a real API server, with the controllers that make pods. Without a node, no pod runs."""

import contextlib
import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deploy.shipped import DEPLOY, program, relocated, run, tool
from tests.harness.relay import environment
from tests.harness.waiting import free_port, until

pytestmark = pytest.mark.real

TOKEN = "kubernetes-test-token"
INGRESSES = ["relay-ingress-0", "relay-ingress-1"]


@contextlib.contextmanager
def running(folder, path, options):
    with (folder / f"{path.name}.log").open("wb") as log:
        command = [path, *(f"--{name}={value}" for name, value in options.items())]
        process = subprocess.Popen(command, cwd=folder, env=environment(), stdout=log, stderr=log)
    try:
        yield
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def cluster_environment(tmp_path_factory, server_program):
    """Starts the servers on loopback. Gives the variables with which kubectl finds them."""
    kubectl, folder = tool("kubectl"), tmp_path_factory.mktemp("cluster")
    port, store, peer = free_port(), f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}"
    run(tool("openssl"), "genrsa", "-out", folder / "accounts.key", 2048)
    (folder / "tokens.csv").write_text(f"{TOKEN},admin,1,system:masters\n")
    server = {"server": f"https://127.0.0.1:{port}", "certificate-authority": str(folder / "apiserver.crt")}
    config = {
        "clusters": [{"name": "local", "cluster": server}],
        "users": [{"name": "admin", "user": {"token": TOKEN}}],
        "contexts": [{"name": "local", "context": {"cluster": "local", "user": "admin"}}],
        "current-context": "local",
    }
    (folder / "kubeconfig").write_text(json.dumps(config))
    env = environment({"KUBECONFIG": str(folder / "kubeconfig"), "HOME": str(folder)})
    etcd = {
        "listen-client-urls": store,
        "advertise-client-urls": store,
        "listen-peer-urls": peer,
        "initial-advertise-peer-urls": peer,
        "initial-cluster": f"default={peer}",
    }
    api_server = {
        "etcd-servers": store,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",  # The others refuse to advertise loopback.
        "secure-port": port,
        "cert-dir": folder,
        "token-auth-file": "tokens.csv",
        "authorization-mode": "RBAC",
        "service-cluster-ip-range": "10.96.0.0/24",
        "service-account-issuer": server["server"],
        "service-account-key-file": "accounts.key",
        "service-account-signing-key-file": "accounts.key",
    }
    controllers = {
        "kubeconfig": "kubeconfig",
        "controllers": "serviceaccount,statefulset,job",
        "secure-port": 0,
        "leader-elect": "false",
    }

    def is_ready():
        asked = subprocess.run([kubectl, "get", "--raw", "/readyz"], env=env, capture_output=True, timeout=60)
        return asked.stdout == b"ok"

    with (
        running(folder, server_program("etcd"), etcd),
        running(folder, server_program("kube-apiserver"), api_server),
    ):
        until(is_ready, lambda: (folder / "kube-apiserver.log").read_text()[-3000:], timeout=120)
        with running(folder, server_program("kube-controller-manager"), controllers):
            yield env


class Installation:
    """A copy of the manifests with their optional parts, and a namespace made as the manual says."""

    def __init__(self, folder, env):
        self.namespace, self._env = f"relay-{free_port()}", env
        self.folder = shutil.copytree(DEPLOY / "kubernetes", folder / "kubernetes")
        self.edit("kustomization.yaml", {"namespace: relay": f"namespace: {self.namespace}"})
        self.kubectl("create", "namespace", self.namespace)
        self.kubectl("label", "namespace", self.namespace, "pod-security.kubernetes.io/enforce=restricted")
        until(lambda: self.get("serviceaccounts"), "the namespace's default account", timeout=90)

    def edit(self, name, replacements):
        (self.folder / name).write_text(relocated((self.folder / name).read_text(), replacements))

    def kubectl(self, *arguments, **options):
        return run("kubectl", "--namespace", self.namespace, *arguments, env=self._env, **options)

    def get(self, kind):
        items = json.loads(self.kubectl("get", kind, "--output", "json"))["items"]
        return {item["metadata"]["name"]: item for item in items}

    def wait_for_pods(self, count):
        until(lambda: len(self.get("pods")) == count, lambda: self.kubectl("get", "events"), timeout=60)
        return self.get("pods")

    def mark_pods_ready(self):
        """In place of a node. The time is long past, so minReadySeconds is over too."""
        ready = {"type": "Ready", "status": "True", "lastTransitionTime": "2020-01-01T00:00:00Z"}
        patch = json.dumps({"status": {"phase": "Running", "conditions": [ready]}})
        for name, pod in self.get("pods").items():
            if pod["status"]["phase"] == "Pending":
                self.kubectl("patch", "pod", name, "--subresource=status", "--type=merge", "--patch", patch)

    def roll_out(self):
        env = self._env | {"PATH": program(self.folder.parent, "sleep", "exec /bin/sleep 0.5")}
        with ThreadPoolExecutor(1) as pool:
            script = pool.submit(run, self.folder / "roll-out", env=env)
            until(lambda: self.mark_pods_ready() or script.done(), "roll-out", timeout=130)
        assert script.result().endswith("Every worker and every ingress is up to date.\n")
        return self.get("pods")


@pytest.fixture
def installation(tmp_path, cluster_environment):
    return Installation(tmp_path, cluster_environment)


def drain_job():
    filled = {"CLAIM": "data-relay-ingress-2", "IMAGE": "gitlab-audit-relay:local"}
    return relocated((DEPLOY / "kubernetes" / "drain-job.yaml").read_text(), filled)


def test_every_object_applies_and_every_pod_is_admitted_with_its_account(installation):
    installation.edit("kustomization.yaml", {"  # - ": "  - "})
    strictly = ["apply", "--server-side", "--validate=strict", "--warnings-as-errors"]
    installation.kubectl(*strictly, "--kustomize", installation.folder)
    installation.kubectl(*strictly, "--filename", "-", input=drain_job())

    # The level only warns of a StatefulSet or a Job. It is enforced on the pods that their controllers make.
    accounts = [
        (pod["metadata"]["labels"]["app.kubernetes.io/component"], pod["spec"]["serviceAccountName"])
        for pod in installation.wait_for_pods(5).values()
    ]
    assert sorted(accounts) == [
        ("drain", "default"),
        ("ingress", "default"),
        ("ingress", "default"),
        ("redis", "default"),
        ("worker", "relay-worker"),
    ]


def test_the_namespace_refuses_a_pod_that_is_not_restricted(installation):
    job = relocated(drain_job(), {"allowPrivilegeEscalation: false": "allowPrivilegeEscalation: true"})
    installation.kubectl("create", "--filename", "-", input=job)
    refusal = 'is forbidden: violates PodSecurity "restricted:latest": allowPrivilegeEscalation'
    until(lambda: any(refusal in item["message"] for item in installation.get("events").values()), refusal)
    assert not installation.get("pods")


def test_roll_out_upgrades_an_installation_with_rolling_updates_and_the_default_account(installation):
    installation.edit("ingress.yaml", {"  updateStrategy:\n    type: OnDelete\n": ""})
    installation.edit("worker.yaml", {"      serviceAccountName: relay-worker\n": ""})
    installation.kubectl("apply", "--kustomize", installation.folder)
    assert installation.wait_for_pods(4)["relay-worker-0"]["spec"]["serviceAccountName"] == "default"
    installation.mark_pods_ready()

    for name in ("ingress.yaml", "worker.yaml"):
        shutil.copy(DEPLOY / "kubernetes" / name, installation.folder)
    installation.edit("kustomization.yaml", {"newTag: local": "newTag: next"})
    pods = installation.roll_out()

    assert pods["relay-worker-0"]["spec"]["serviceAccountName"] == "relay-worker"
    images = {pods[name]["spec"]["containers"][0]["image"] for name in [*INGRESSES, "relay-worker-0"]}
    assert images == {"gitlab-audit-relay:next"}
    assert installation.get("statefulsets")["relay-ingress"]["spec"]["updateStrategy"] == {"type": "OnDelete"}
