import contextlib
import gzip
import http.client
import json
import re
import shutil
import signal
import ssl
import stat
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deploy.shipped import DEPLOY, haproxy_command, make_secrets, read, relocated, run, tool
from tests.harness.events import event, ids
from tests.harness.waiting import free_port, until

COMPOSE = read(DEPLOY / "compose.yaml")
SERVICES = COMPOSE["services"]
SENDERS = 4


def mounts(service):
    """By the path in the container: the name of a volume, or a path from deploy/."""
    found = {f"/run/secrets/{name}": COMPOSE["secrets"][name]["file"] for name in service.get("secrets", ())}
    for volume in service["volumes"]:
        if isinstance(volume, str):
            source, target, *_ = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", volume).split(":")
            found[target] = source
        else:
            found[volume["target"]] = volume["source"]
    return found


class Stack:
    """The services of compose.yaml as local processes. Only paths and addresses are replaced."""

    def __init__(self, folder, secrets, start_server, make_relay):
        self._folder = folder
        self._start_server, self._make_relay = start_server, make_relay
        self._redis_port, self._port = free_port(), free_port()
        self._tls = ssl.create_default_context(cafile=secrets / ".compose" / "proxy" / "tls.pem")
        self._token = (secrets / ".compose" / "relay" / "gitlab-token").read_text().strip()
        for volume in COMPOSE["volumes"]:
            (folder / volume).mkdir()

    def _path(self, service, target):
        """What the service has at `target`. If it mounts nothing there, the path does not exist."""
        return self._folder / mounts(SERVICES[service]).get(target, "not-mounted")

    def archived(self):
        files = self._path("worker", "/archive").rglob("*.ndjson.gz")
        return [
            json.loads(line) for file in files for line in gzip.decompress(file.read_bytes()).splitlines()
        ]

    def _copy(self, name, replacements):
        path = self._folder / name
        path.write_text(relocated((DEPLOY / "compose" / name).read_text(), replacements))
        return path

    def start_redis(self):
        places = {"port 6379": f"port {self._redis_port}\nbind 127.0.0.1"}
        places["/data"] = self._path("redis", "/data")
        *shell, script = SERVICES["redis"]["command"]
        paths = {"/etc/relay/redis.conf": self._copy("redis.conf", places)}
        password = "/run/secrets/redis-password"
        script = relocated(script, paths | {password: self._path("redis", password), "$$": "$"})
        self._start_server([*shell, script], self._redis_port)

    def start_proxy(self, ingresses):
        ports = [relay.port for relay in ingresses.values()]
        command = haproxy_command(self._folder, self._port, self._path("proxy", "/run/secrets"), ports)
        return self._start_server(command, self._port)

    def relay(self, name):
        (role,) = SERVICES[name]["command"]
        relay = self._make_relay(start=False, role=role, destinations={})
        relay.env = {
            "RELAY_DATA_DIR": str(self._path(name, "/data")),
            "RELAY_LISTEN": f"127.0.0.1:{relay.port}",
            "RELAY_ADMIN_LISTEN": f"127.0.0.1:{relay.admin_port}",
        }
        places = {
            "path: /archive": f"path: {self._path(name, '/archive')}",
            "/run/secrets": self._path(name, "/run/secrets"),
            "/run/worker-secrets": self._path(name, "/run/worker-secrets"),
            "redis:6379": f"127.0.0.1:{self._redis_port}",
        }
        self._copy("relay.yaml", places).replace(relay.path)
        return relay

    def post(self, item):
        """As GitLab does: once, on a new connection. Returns the status, or the error."""
        connection = http.client.HTTPSConnection("localhost", self._port, timeout=30, context=self._tls)
        try:
            with contextlib.closing(connection):
                headers = {"X-Gitlab-Event-Streaming-Token": self._token}
                connection.request("POST", "/logs", json.dumps(item).encode(), headers)
                return connection.getresponse().status
        except (OSError, http.client.HTTPException) as error:
            return repr(error)

    @contextlib.contextmanager
    def load(self):
        """Post all the while. Yields a growing list of events with their answers."""
        sent, stop = [], threading.Event()

        def send():
            while not stop.wait(0.02):
                item = event()
                sent.append((item, self.post(item)))

        with ThreadPoolExecutor(SENDERS) as pool:
            senders = [pool.submit(send) for _ in range(SENDERS)]
            try:
                yield sent
            finally:
                stop.set()
        for sender in senders:
            sender.result()


@pytest.fixture
def stack(tmp_path, secrets, start_server, make_relay):
    return Stack(tmp_path, secrets, start_server, make_relay)


def start_together(*relays):
    for relay in relays:
        relay.start(wait=False)
    for relay in relays:
        relay.wait_for_log("ready")


def accepted(ingress):
    return ingress.metric("relay_requests_accepted_total")


def test_the_file_follows_the_compose_schema():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    assert "ok" in run(tool("check-jsonschema"), *schema, DEPLOY / "compose.yaml")


def test_all_that_the_services_mount_exists(tmp_path, secrets):
    for service in SERVICES.values():
        for source in mounts(service).values():
            beside = tmp_path if source.startswith("./secrets/") else DEPLOY
            assert source in COMPOSE["volumes"] or (beside / source).exists()


def test_each_service_sees_only_its_own_secrets_and_may_read_them(tmp_path, secrets):
    def seen(service):
        roots = [tmp_path / source for source in mounts(service).values() if source.startswith("./secrets")]
        paths = [path for root in roots for path in (root, *root.rglob("*"))]
        assert all(path.stat().st_mode & stat.S_IROTH for path in paths)
        return {path.name for path in paths if path.is_file()}

    shutil.copy(
        secrets / ".compose" / "relay" / "admin-token", secrets / ".compose" / "worker" / "siem-token"
    )
    shared = {"gitlab-token", "admin-token", "redis-password"}
    assert {name: seen(service) for name, service in SERVICES.items()} == {
        "proxy": {"tls.pem"},
        "ingress-1": shared,
        "ingress-2": shared,
        "worker": shared | {"siem-token"},
        "redis": {"redis-password"},
        "prometheus": set(),
    }


def test_whatever_reloads_its_secrets_mounts_them_as_folders(tmp_path, secrets):
    for name in SERVICES.keys() - {"redis"}:
        assert not [source for source in mounts(SERVICES[name]).values() if (tmp_path / source).is_file()]


def test_a_token_that_an_editor_replaces_is_reloaded(stack, secrets):
    ingress = stack.relay("ingress-1").start()
    (secrets / ".compose" / "relay" / "draft").write_text("the-next-gitlab-token\n")
    (secrets / ".compose" / "relay" / "draft").replace(secrets / ".compose" / "relay" / "gitlab-token")
    ingress.wait_for_log("reloaded")
    assert ingress.post(event(), token="the-next-gitlab-token").status == 202


def test_relay_send_finds_its_own_ingress_on_the_shared_volume(stack):
    ingress, other = map(stack.relay, ("ingress-1", "ingress-2"))
    start_together(ingress, other)
    sent = ingress.command("send")
    assert sent.stdout.endswith(f"8 of 8 accepted by http://127.0.0.1:{ingress.port}/logs\n"), sent.stderr


def test_only_the_proxy_is_public_and_every_process_has_its_metrics_on_loopback():
    for name, service in SERVICES.items():
        assert name == "proxy" or all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    relays = [name for name, service in SERVICES.items() if service["image"].startswith("gitlab-audit-relay")]
    assert [SERVICES[name]["ports"] for name in relays] == [
        ["127.0.0.1:9464:9464"],
        ["127.0.0.1:9465:9464"],
        ["127.0.0.1::9464"],
    ]
    (job,) = read(DEPLOY / "compose" / "prometheus.yml")["scrape_configs"]
    assert [(found["names"], found["port"]) for found in job["dns_sd_configs"]] == [(relays, 9464)]


def test_prometheus_accepts_its_configuration_and_finds_the_alerts(tmp_path):
    places = {"/etc/monitoring": DEPLOY / mounts(SERVICES["prometheus"])["/etc/monitoring"]}
    config = tmp_path / "prometheus.yml"
    config.write_text(relocated((DEPLOY / "compose" / config.name).read_text(), places))
    assert " rules found" in run(tool("promtool"), "check", "config", config)


def test_the_archive_shares_no_volume_with_a_spool_or_with_redis():
    path = read(DEPLOY / "compose" / "relay.yaml")["destinations"]["archive"]["path"]
    data = {mounts(service).get("/data") for service in SERVICES.values()}
    assert mounts(SERVICES["worker"])[path] not in data
    # A new volume takes its owner from the image's folder.
    assert re.search(rf"install -d -o 10001 .* {path} ", (DEPLOY.parent / "Dockerfile").read_text())


def test_generated_secrets_suit_gitlab_are_private_and_are_never_replaced(tmp_path, secrets):
    before = {path: path.read_bytes() for path in secrets.glob(".compose/*/*")}
    assert 16 <= len((secrets / ".compose" / "relay" / "gitlab-token").read_text().strip()) <= 24
    assert stat.S_IMODE(secrets.stat().st_mode) == 0o700
    assert {path: path.read_bytes() for path in make_secrets(tmp_path).glob(".compose/*/*")} == before


def test_the_secrets_of_an_earlier_release_are_kept_and_still_open_under_their_old_names(tmp_path):
    places = {"gitlab-token": "relay", "admin-token": "relay", "redis-password": "relay", "tls.pem": "proxy"}
    secrets = tmp_path / "secrets"
    secrets.mkdir()
    for name in places:
        (secrets / name).write_text(f"the earlier {name}")
    for _ in range(2):
        make_secrets(tmp_path)
        for name, folder in places.items():
            assert (secrets / ".compose" / folder / name).read_text() == f"the earlier {name}"
            assert not (secrets / ".compose" / folder / name).is_symlink()
            assert (secrets / name).samefile(secrets / ".compose" / folder / name)


def test_two_different_copies_of_a_secret_are_named_and_both_kept(tmp_path, secrets):
    (secrets / "admin-token").unlink()
    (secrets / "admin-token").write_text("another")
    before = {path: path.read_bytes() for path in secrets.rglob("admin-token")}
    done = subprocess.run([tmp_path / "make-secrets"], capture_output=True, text=True, timeout=60)
    assert (done.returncode, "admin-token differs" in done.stderr) == (1, True)
    assert {path: path.read_bytes() for path in secrets.rglob("admin-token")} == before


@pytest.mark.parametrize("service", ["ingress-1", "worker"])
def test_each_role_passes_its_check_with_its_own_secrets_against_the_shipped_redis(stack, service):
    stack.start_redis()
    relay = stack.relay(service)
    checked = relay.command("check", "--connect", "--role", relay.role)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert {line.split()[0] for line in checked.stdout.splitlines()} == {"ok"}
    assert "redis: " in checked.stdout


@pytest.mark.long
def test_a_rolling_restart_under_load_refuses_loses_and_repeats_nothing(stack):
    stack.start_redis()
    ingresses = {name: stack.relay(name) for name in ("ingress-1", "ingress-2")}
    workers = [stack.relay("worker") for _ in range(2)]
    for worker in workers:
        quicker = {"type: archive": "type: archive\n    batch: {max_wait: 500ms}"}
        worker.path.write_text(relocated(worker.path.read_text(), quicker))
    start_together(*ingresses.values(), *workers)
    proxy_log = stack.start_proxy(ingresses)

    with stack.load() as sent:
        for (name, ingress), worker in zip(ingresses.items(), workers, strict=True):
            until(lambda: all(map(accepted, ingresses.values())), "events at both ingresses")
            ingress.process.terminate()
            assert worker.stop() == 0
            worker.start()
            assert ingress.process.wait(40) == 0
            # The proxy was told by /readyz, and did not have to run into a closed port.
            assert f"relay/{name} is DOWN, reason: Layer7 wrong status, code: 503" in proxy_log.read_text()
            ingress.start()
        until(lambda: all(map(accepted, ingresses.values())), "events at both ingresses")

    assert Counter(answer for _, answer in sent) == {202: len(sent)}
    expected = ids(item for item, _ in sent)
    until(lambda: set(ids(stack.archived())) >= set(expected), "every event in the archive")
    assert [worker.stop() for worker in workers] == [0, 0]
    assert ids(stack.archived()) == expected


@pytest.mark.long
def test_the_proxy_sends_to_an_ingress_that_is_stopping_when_the_other_is_dead(stack):
    ingresses = {name: stack.relay(name) for name in ("ingress-1", "ingress-2")}
    dead, stopping = ingresses.values()
    with stopping.path.open("a") as file:
        file.write("shutdown: {delay: 5m}\n")
    start_together(dead, stopping)
    proxy_log = stack.start_proxy(ingresses)
    until(lambda: stack.post(event()) == 202 and accepted(dead), "an event at the first ingress")

    dead.kill()
    stopping.process.send_signal(signal.SIGTERM)
    assert [stack.post(event()) for _ in range(4)] == [202] * 4
    until(lambda: "Running on backup" in proxy_log.read_text(), proxy_log.read_text)
    assert [stack.post(event()) for _ in range(4)] == [202] * 4
