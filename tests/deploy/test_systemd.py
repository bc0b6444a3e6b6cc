import shutil
import sys

from tests.deploy.shipped import DEPLOY, relocated, run, tool
from tests.harness.relay import run_command

UNIT = DEPLOY / "systemd" / "relay.service"


def test_systemd_understands_every_line_of_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(relocated(UNIT.read_text(), {"/opt/relay/bin/relay": sys.executable}))
    # With this option a line that systemd would ignore fails the command, and other units do not.
    assert run(tool("systemd-analyze"), "verify", "--recursive-errors=no", unit) == ""


def test_systemd_rates_the_units_exposure_at_most_2_out_of_10():
    report = run(tool("systemd-analyze"), "security", "--offline=true", "--threshold=20", UNIT)
    assert "Overall exposure level" in report


def test_the_configuration_loads_beside_the_generated_secrets(secrets):
    checked = run_command("check", "-c", shutil.copy(UNIT.with_name("relay.yaml"), secrets))
    assert (checked.returncode, checked.stderr) == (0, "")
    assert "warning" not in checked.stdout
