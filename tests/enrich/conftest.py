import pytest

from bench import geoip
from tests.gitlab.conftest import _no_ambient_proxy, make_gitlab
from tests.gitlab.standin import OWNER, Account, Login

__all__ = ["_no_ambient_proxy", "make_gitlab"]

OWNER_TOKEN = "glpat-made-up-owner-0001"


@pytest.fixture
def gitlab(make_gitlab):
    made = make_gitlab()
    made.logins[OWNER_TOKEN] = Login(2, "olga", levels={"acme": OWNER})
    made.users |= {
        2: Account("olga"),
        7: Account("mvirtanen", enterprise=True),
        8: Account("tokonkwo", "blocked", public_email="t@public.example"),
        9: Account("project_11_bot", bot=True),
        41: Account("real.person"),
    }
    return made


@pytest.fixture
def cities(tmp_path):
    path = tmp_path / "cities.mmdb"
    path.write_bytes(geoip.database({"192.0.2.0/24": geoip.city("Luleå")}))
    return path
