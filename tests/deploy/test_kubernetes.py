import re
import shutil

import pytest

from relay.config.values import parse_duration
from tests.deploy.shipped import DEPLOY, documents, kubectl_environment, mount, read, relocated, run, tool
from tests.harness.events import events, ids, read_ndjson
from tests.harness.waiting import free_port, until

FOLDER = DEPLOY / "kubernetes"
OLDEST_KUBERNETES = "1.27"


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    """The base with its optional parts, and the drain job, as one text."""
    folder = shutil.copytree(FOLDER, tmp_path_factory.mktemp("kubernetes") / "base")
    kustomization = folder / "kustomization.yaml"
    kustomization.write_text(relocated(kustomization.read_text(), {"  # - ": "  - "}))
    env = kubectl_environment(folder.parent, free_port())
    filled = {"CLAIM": "data-relay-ingress-2", "IMAGE": "gitlab-audit-relay:local"}
    job = relocated((FOLDER / "drain-job.yaml").read_text(), filled)
    return f"{run(tool('kubectl'), 'kustomize', folder, env=env)}---\n{job}"


@pytest.fixture(scope="module")
def objects(rendered):
    """By kind, then by name."""
    kinds = {}
    for item in documents(rendered):
        kinds.setdefault(item["kind"], {})[item["metadata"]["name"]] = item
    return kinds


@pytest.fixture(scope="module")
def pods(objects):
    """Pod templates by component."""
    templates = [
        item["spec"]["template"] for kind in ("StatefulSet", "Job") for item in objects[kind].values()
    ]
    return {pod["metadata"]["labels"]["app.kubernetes.io/component"]: pod for pod in templates}


@pytest.fixture
def cluster(tmp_path, objects, pods, secrets, start_server, make_relay):
    return Cluster(tmp_path, objects, pods, secrets, start_server, make_relay)


class Cluster:
    """The pods as local processes, each with only the secrets that its manifest mounts."""

    def __init__(self, folder, objects, pods, secrets, start_server, make_relay):
        self._folder, self._pods, self._secrets = folder, pods, secrets
        self._start_server, self._make_relay = start_server, make_relay
        self._config = objects["ConfigMap"]["relay-config"]["data"]["relay.yaml"]
        self._redis_port = free_port()

    def _container(self, component):
        spec = self._pods[component]["spec"]
        (volume,) = [volume for volume in spec["volumes"] if volume["name"] == "secrets"]
        keys = [
            item["key"] for part in volume["projected"]["sources"] for item in part["secret"].get("items", ())
        ]
        return spec["containers"][0], mount(self._secrets, keys, self._folder / component)

    def start_redis(self):
        container, folder = self._container("redis")
        *shell, script = container["command"]
        places = {
            "port 6379": f"port {self._redis_port}\nbind 127.0.0.1",
            "/data": folder,
            "/secrets": folder,
        }
        self._start_server([*shell, relocated(script, places)], self._redis_port)

    def relay(self, component, claim):
        container, folder = self._container(component)
        (role,) = container["args"]
        relay = self._make_relay(start=False, role=role, destinations={})
        relay.env = {
            "RELAY_DATA_DIR": str(self._folder / claim),
            "RELAY_LISTEN": f"127.0.0.1:{relay.port}",
            "RELAY_ADMIN_LISTEN": f"127.0.0.1:{relay.admin_port}",
        }
        places = {"/secrets": folder, "relay-redis:6379": f"127.0.0.1:{self._redis_port}"}
        relay.path.write_text(relocated(self._config, places))
        return relay


@pytest.mark.parametrize("version", [["-k", OLDEST_KUBERNETES], []], ids=["oldest", "newest"])
def test_every_object_follows_the_kubernetes_schemas(rendered, tmp_path, version):
    (tmp_path / "all.yaml").write_text(rendered)
    report = run(tool("kubernetes-validate"), "--strict", *version, tmp_path / "all.yaml")
    # An object without a schema is only a warning, so count those that passed.
    assert report.count(" passed for resource ") == len(documents(rendered)), report


def test_every_pod_is_restricted_and_asks_for_resources(pods):
    assert set(pods) == {"ingress", "worker", "redis", "drain"}
    for pod in pods.values():
        spec = pod["spec"]
        (container,) = spec["containers"]
        assert spec["automountServiceAccountToken"] is False
        assert spec["securityContext"]["runAsNonRoot"] is True
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert set(container["resources"]["requests"]) == {"cpu", "memory"}


def test_only_the_workers_run_as_the_account_that_takes_a_cloud_role(objects, pods):
    accounts = {name: pod["spec"].get("serviceAccountName") for name, pod in pods.items()}
    assert accounts == {"worker": "relay-worker", "ingress": None, "redis": None, "drain": None}
    assert set(objects["ServiceAccount"]) == {"relay-worker"}


def test_each_service_and_budget_selects_one_kind_of_pod(objects, pods):
    def selected(selector):
        (pod,) = [pod for pod in pods.values() if selector.items() <= pod["metadata"]["labels"].items()]
        return pod

    for service in objects["Service"].values():
        ports = selected(service["spec"]["selector"])["spec"]["containers"][0]["ports"]
        assert {port["targetPort"] for port in service["spec"]["ports"]} <= {port["name"] for port in ports}
    for name, budget in objects["PodDisruptionBudget"].items():
        assert (
            selected(budget["spec"]["selector"]["matchLabels"])
            == objects["StatefulSet"][name]["spec"]["template"]
        )


def test_kubernetes_never_stops_an_ingress_for_an_update_and_always_replaces_a_lost_one(objects):
    spec = objects["StatefulSet"]["relay-ingress"]["spec"]
    assert (spec["updateStrategy"], spec["podManagementPolicy"]) == ({"type": "OnDelete"}, "Parallel")
    assert spec["replicas"] >= 2
    assert spec["minReadySeconds"] >= parse_duration(read(FOLDER / "relay.yaml")["shutdown"]["delay"])
    assert objects["PodDisruptionBudget"]["relay-ingress"]["spec"]["maxUnavailable"] == 1
    selector = ",".join(sorted(map("=".join, spec["selector"]["matchLabels"].items()), reverse=True))
    assert f"\npods={selector}\n" in (FOLDER / "roll-out").read_text()


def test_the_pod_monitor_selects_every_pod_that_has_metrics(pods):
    spec = read(FOLDER / "pod-monitor.yaml")["spec"]
    (endpoint,), (one_of,) = spec["podMetricsEndpoints"], spec["selector"]["matchExpressions"]
    for pod in pods.values():
        labels, ports = pod["metadata"]["labels"], pod["spec"]["containers"][0].get("ports", ())
        assert spec["selector"]["matchLabels"].items() <= labels.items()
        assert (labels[one_of["key"]] in one_of["values"]) == (endpoint["port"] in [p["name"] for p in ports])


def test_the_prometheus_rule_holds_exactly_the_shipped_alerts():
    (rule,) = documents(run(FOLDER / "prometheus-rule"))
    assert (rule["kind"], rule["spec"]) == ("PrometheusRule", read(DEPLOY / "monitoring" / "alerts.yml"))


def test_the_docs_have_a_command_that_creates_each_secret(rendered):
    page = (DEPLOY.parent / "docs" / "deployment" / "kubernetes.md").read_text()
    named = set(re.findall(r"secret:\s+(?:items:\n(?:.*(?:key|path): .*\n)+\s+)?name: ([\w-]+)", rendered))
    named |= set(re.findall(r"secretName: ([\w-]+)", rendered))
    assert set(re.findall(r"create secret (?:generic|tls) ([\w-]+)", page)) == named


def test_a_pod_has_time_to_flush_its_spool_and_its_claim_outlives_it(objects):
    needed = sum(map(parse_duration, read(FOLDER / "relay.yaml")["shutdown"].values()))
    for name in ("relay-ingress", "relay-worker"):
        spec = objects["StatefulSet"][name]["spec"]
        assert spec["template"]["spec"]["terminationGracePeriodSeconds"] > needed
        assert spec["persistentVolumeClaimRetentionPolicy"] == {
            "whenScaled": "Retain",
            "whenDeleted": "Retain",
        }


@pytest.mark.parametrize("role", ["ingress", "worker"])
def test_each_role_passes_its_check_and_its_probes_with_its_own_secrets(cluster, pods, role):
    cluster.start_redis()
    relay = cluster.relay(role, "claim").start(wait=False)
    checked = relay.command("check", "--connect", "--role", role)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert {line.split()[0] for line in checked.stdout.splitlines()} == {"ok"}

    relay.wait_for_log("ready")
    ports = {"events": relay.port, "admin": relay.admin_port}
    for kind in ("startupProbe", "livenessProbe", "readinessProbe"):
        probe = pods[role]["spec"]["containers"][0][kind]["httpGet"]
        assert relay.request("GET", probe["path"], port=ports[probe["port"]]).status == 200
    documented = relay.command({"ingress": "send", "worker": "status"}[role])
    assert documented.returncode == 0, documented.stdout + documented.stderr


def test_an_idle_worker_exports_every_metric_that_the_autoscaler_reads(cluster, objects):
    metrics = objects["HorizontalPodAutoscaler"]["relay-worker"]["spec"]["metrics"]
    wanted = {metric["external"]["metric"]["name"] for metric in metrics}
    rules = read(FOLDER / "autoscaling-adapter.yaml")["rules"]["external"]
    assert {rule["seriesQuery"].partition("{")[0] for rule in rules} == wanted

    cluster.start_redis()
    worker = cluster.relay("worker", "claim").start()

    def missing():
        text = worker.admin("GET", "/metrics", token=None).body.decode()
        return wanted - set(re.findall(r"^\w+", text, re.MULTILINE))

    until(lambda: not missing(), missing)


@pytest.mark.long
def test_the_drain_job_completes_only_once_a_scaled_away_pods_events_are_in_redis(cluster, secrets):
    ingress, sent = cluster.relay("ingress", "left-behind").start(), events(20)
    ingress.send(*sent, token=(secrets / "gitlab-token").read_text().strip())
    ingress.kill()

    job = cluster.relay("drain", "left-behind")
    refused = job.command(job.role, "--timeout", "1s")
    assert refused.returncode == 1
    assert "still holds events" in refused.stderr
    cluster.start_redis()
    worker = cluster.relay("worker", "another").start(wait=False)
    assert job.command(job.role).returncode == 0

    def delivered():
        return read_ndjson(worker.folder / "stdout")

    until(lambda: len(delivered()) >= len(sent), "the events at the destination")
    assert ids(delivered()) == ids(sent)
