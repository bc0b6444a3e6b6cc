"""The shipped workers have the source's token, which `api` needs and which they keep out of events."""

from ruamel.yaml import YAML

from tests.deploy.shipped import DEPLOY


def test_the_compose_worker_gets_the_sources_token():
    services = YAML(typ="safe").load(DEPLOY / "compose.yaml")["services"]
    of_ingress = [volume for volume in services["ingress-1"]["volumes"] if "./secrets/" in str(volume)]
    assert of_ingress
    assert all(volume in services["worker"]["volumes"] for volume in of_ingress)


def test_a_kubernetes_worker_gets_every_secret_that_an_ingress_does():
    def mounted(role):
        objects = YAML(typ="safe").load_all(DEPLOY / "kubernetes" / f"{role}.yaml")
        (pods,) = [one for one in objects if one["kind"] in ("Deployment", "StatefulSet")]
        (volume,) = [one for one in pods["spec"]["template"]["spec"]["volumes"] if one["name"] == "secrets"]
        secrets = [part["secret"] for part in volume["projected"]["sources"]]
        return {(one["name"], item.get("key")) for one in secrets for item in one.get("items", [{}])}

    assert mounted("ingress") < mounted("worker")
