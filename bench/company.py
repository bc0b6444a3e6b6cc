"""Made-up audit traffic of a company with 2,000 people. `python -m bench.company` prints it as NDJSON.

The mix is a guess, not a measurement: about 97% is Git reads and job-token sign-ins. It holds two incidents:
INSIDER clones 150 projects in 20 minutes, and SPRAYER tries 300 names in 15 minutes. A mirror and two deploy
keys read all day, and are no incident.
"""

import argparse
import random
import sys
import uuid
from datetime import datetime, timedelta
from typing import NamedTuple

import msgspec

from relay.events import Json, JsonObject


class User(NamedTuple):
    id: int
    name: str
    username: str = ""
    address: str = ""


class Subject(NamedTuple):
    """An event's entity or target."""

    id: int
    type: str
    name: str


_FIRST = "Ada Bob Mira Omar Li Sven Zoë José Priya Tom Ana Ken Eva Raj İlker Uma Noor Max Ida Leo"
_STEMS, _ENDINGS = "Hol Berg Kar Mül Sato Nov Ros Dia Oka Lin", "t man sen ler ski ova ez ini ford by"
_NAMES = [f"{first} {a}{b}" for a in _STEMS.split() for b in _ENDINGS.split() for first in _FIRST.split()]
USERS = [
    User(100 + n, name, f"u{100 + n}", f"203.0.113.{1 + n * 7 % 250}" if n % 9 else f"2001:db8::{n + 1:x}")
    for n, name in enumerate(_NAMES)
]
PROJECTS = [Subject(1000 + n, "Project", f"acme/team{n % 30}/service-{n}") for n in range(400)]
MIRROR, INSIDER, SPRAYER = USERS[0], USERS[566], "198.51.100.77"


def company_events(start: datetime, hours: float, count: int, seed: int = 1) -> list[JsonObject]:
    """About `count` events and the 450 of the incidents, in the order of time. `start` is in UTC."""
    company = _Company(start, hours, seed)
    for share, act in (
        (0.90, company.pipeline),
        (0.92, company.deploy_key),
        (0.94, company.mirror),
        (0.97, company.pull),
        (1.00, company.other_work),
    ):
        while len(company.events) < count * share:
            act()
    company.incidents()
    return sorted(company.events, key=lambda event: event["created_at"])


class _Company:
    def __init__(self, start: datetime, hours: float, seed: int) -> None:
        self._start, self._hours, self._seed, self._chance = start, hours, seed, random.Random(seed)
        self.events: list[JsonObject] = []

    def pipeline(self) -> None:
        """Each job fetches and signs in as the person who started it."""
        chance = self._chance
        if chance.random() < 0.7:
            project = PROJECTS[min(len(PROJECTS), int(chance.paretovariate(0.6))) - 1]
        else:
            project = chance.choice(PROJECTS)
        user, time = USERS[(project.id * 5 + chance.randint(0, 4)) % len(USERS)], self._moment()
        for _ in range(chance.randint(4, 20)):
            time += timedelta(seconds=chance.randint(1, 40))
            runner, job = f"10.20.0.{chance.randint(1, 40)}", chance.randint(10**6, 10**7)
            self._git(time, user, project, runner, "pull", "http")
            self._git(time + timedelta(milliseconds=300), user, project, runner, "clone", "http")
            kind, target = "user_authenticated_using_job_token", Subject(job, "Ci::Build", str(job))
            message = f"{user.name} authenticated using job token of job id: {job}"
            for call in range(chance.randint(1, 3)):
                self._add(time + timedelta(seconds=2 + call), kind, user, project, target, runner, message)

    def deploy_key(self) -> None:
        time, key = self._moment(), User(-3, self._chance.choice(["argocd", "backup"]))
        self._git(time, key, self._chance.choice(PROJECTS[:10]), "10.30.0.5", "pull")

    def mirror(self) -> None:
        self._git(self._moment(), MIRROR, self._chance.choice(PROJECTS[:20]), "10.30.0.6", "pull")

    def pull(self) -> None:
        user = self._chance.choice(USERS)
        self._git(self._moment(), user, PROJECTS[user.id // 5 % len(PROJECTS)], user.address, "pull")

    def other_work(self) -> None:
        chance = self._chance
        user, project = chance.choice(USERS), chance.choice(PROJECTS)
        time, kind = self._moment(), chance.random()
        if kind < 0.4:
            self._git(time, user, project, user.address, "push")
        elif kind < 0.65:
            entity, target = Subject(user.id, "User", user.username), Subject(user.id, "User", user.name)
            message, more = "Signed in with SAML authentication", {"with": "saml"}
            self._add(time, "authenticated_with_oauth", user, entity, target, user.address, message, more)
        elif kind < 0.75:
            self._failed_sign_in(time, user, user.address)
        else:
            target = Subject(chance.randint(1, 9999), "MergeRequest", "Fix the build")
            address = chance.choice([user.address, ""])
            self._add(time, "merge_request_create", user, project, target, address, "Added merge request")

    def incidents(self) -> None:
        for n, project in enumerate(self._chance.sample(PROJECTS, 150)):
            time = self._start + timedelta(hours=self._hours * 0.6, seconds=8 * n)
            self._git(time, INSIDER, project, "192.0.2.66", "clone")
        for n, user in enumerate(self._chance.sample(USERS, 300)):
            time = self._start + timedelta(hours=self._hours * 0.8, seconds=3 * n)
            self._failed_sign_in(time, user, SPRAYER)

    def _moment(self) -> datetime:
        """Working hours are five times as busy as the others."""
        while True:
            time = self._start + timedelta(hours=self._chance.random() * self._hours)
            if self._chance.random() < (1 if time.weekday() < 5 and 7 <= time.hour < 19 else 0.2):
                return time

    def _git(
        self, time: datetime, user: User, project: Subject, address: str, verb: str, protocol: str = "ssh"
    ) -> None:
        message = {
            "protocol": protocol,
            "action": "git-receive-pack" if verb == "push" else "git-upload-pack",
            "verb": verb,
            "written_bytes": self._chance.randint(500, 9_000_000),
        }
        target = project._replace(name=project.name.rpartition("/")[2])
        self._add(time, "repository_git_operation", user, project, target, address, message)

    def _failed_sign_in(self, time: datetime, user: User, address: str) -> None:
        kind, account = "login_failed_with_standard_authentication", Subject(user.id, "User", user.username)
        message, more = "Failed to login with STANDARD authentication", {"failed_login": "STANDARD"}
        self._add(time, kind, User(user.id, user.username), account, account, address, message, more)

    def _add(
        self,
        time: datetime,
        kind: str,
        author: User,
        entity: Subject,
        target: Subject,
        address: str,
        message: Json,
        sign_in: JsonObject | None = None,
    ) -> None:
        """Of these events GitLab saves only the sign-ins, so only they have a number for an id."""
        event_id: int | str = self._seed * 10_000_000 + len(self.events)
        if not sign_in:
            event_id = str(uuid.UUID(int=self._chance.getrandbits(128), version=4))
        twice = {
            "author_name": author.name,
            "entity_path": entity.name,
            "ip_address": address,
            "target_id": target.id,
            "target_type": target.type,
            "target_details": target.name,
        }
        author_class = "DeployKey" if author.id == -3 else "User"
        details = {"event_name": kind, "author_class": author_class, "custom_message": message}
        self.events.append(
            {
                "id": event_id,
                "author_id": author.id,
                "entity_id": entity.id,
                "entity_type": entity.type,
                "details": details | twice | (sign_in or {}),
                **twice,
                "created_at": time.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
                "event_type": kind,
            }
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.company", description=__doc__)
    parser.add_argument("--start", type=datetime.fromisoformat, default="2026-03-02T00:00:00Z")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--events", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    events = company_events(given.start, given.hours, given.events, given.seed)
    sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(events))


if __name__ == "__main__":
    main()
