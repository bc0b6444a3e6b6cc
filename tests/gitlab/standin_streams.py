"""The stand-in's streaming destinations. graphql-core checks each query against GitLab's names."""

import itertools
import json
import re
from functools import cache, partial

from graphql import GraphQLError, build_schema, graphql_sync

_NO_ACCESS = "The resource does not exist or you don't have permission to perform this action"
_TOKEN_HEADER = "X-Gitlab-Event-Streaming-Token"
_MUTATIONS = """
input OWNERAuditEventStreamingDestinationsCreateInput {
  config: JSON! category: String! name: String secretToken: String PATH
}
input OWNERAuditEventStreamingDestinationsUpdateInput {
  id: ID! config: JSON category: String name: String secretToken: String active: Boolean
}
extend type Mutation {
  ownerAuditEventStreamingDestinationsCreate(input: OWNERAuditEventStreamingDestinationsCreateInput!): Result
  ownerAuditEventStreamingDestinationsUpdate(input: OWNERAuditEventStreamingDestinationsUpdateInput!): Result
}
"""
_TYPES = """
scalar JSON
type Namespace { fullPath: ID! }
type Filter { id: ID! namespace: Namespace! }
type Stream {
  id: ID! name: String! category: String! config: JSON! secretToken: String! active: Boolean!
  eventTypeFilters: [String!]! namespaceFilters: [Filter!]
}
type Legacy {
  id: ID! name: String! destinationUrl: String! verificationToken: String! active: Boolean!
  eventTypeFilters: [String!]! namespaceFilter: Filter
}
type PageInfo { hasNextPage: Boolean! endCursor: String }
type Streams { nodes: [Stream] pageInfo: PageInfo! }
type Legacies { nodes: [Legacy] pageInfo: PageInfo! }
type Group {
  id: ID!
  externalAuditEventStreamingDestinations(after: String): Streams
  externalAuditEventDestinations(after: String): Legacies
}
type Query {
  group(fullPath: ID!): Group
  auditEventsInstanceStreamingDestinations(after: String): Streams
  instanceExternalAuditEventDestinations(after: String): Legacies
}
type Result { errors: [String!]! externalAuditEventDestination: Stream }
type Mutation
"""


@cache
def _schema(lacks):
    text = _TYPES
    for name in lacks:
        text = re.sub(rf"\b{name}(\(.*?\))?: \S+", "", text)
    for owner, path in (("Group", "groupPath: ID!"), ("Instance", "")):
        text += _MUTATIONS.replace("OWNER", owner).replace("owner", owner.lower()).replace("PATH", path)
    return build_schema(text)


class Streams:
    def __init__(self, gitlab):
        self._gitlab, self._ids = gitlab, itertools.count(1)
        self.all = []
        self.lacks = ()
        """The fields that this version does not have."""
        self.page_size = 100

    def add(self, url, token, *, owner="acme", **more):
        """As someone does in GitLab's pages. An `owner` of None is the instance."""
        self.all.append(stream := self._new(owner, config={"url": url}, secretToken=token, **more))
        return stream

    def targets(self, event):
        path = event["entity_path"] if event["entity_type"] != "User" else ""
        active = [s for s in self.all if s["active"] and s["owner"] in (None, path.partition("/")[0])]
        if self._gitlab.version < (18, 2):
            active = [one for one in active if one["legacy"]]
        for stream in [one for one in active if not one["legacy"]] or active:
            types, places = stream["eventTypeFilters"], stream["namespaces"]
            inside = not (places and path) or any(f"{path}/".startswith(f"{one}/") for one in places)
            if inside and (not types or event["event_type"] in types):
                own = stream["config"].get("headers", {})
                headers = {name: one["value"] for name, one in own.items() if one.get("active")}
                headers |= {
                    _TOKEN_HEADER: stream["secretToken"],
                    "X-Gitlab-Audit-Event-Type": event["event_type"],
                }
                yield stream["config"]["url"], headers | {"Content-Type": "application/x-www-form-urlencoded"}

    def execute(self, request, login):
        def group(_, fullPath):
            seen = fullPath in self._gitlab.groups.values() and self._gitlab.level(login, fullPath)
            lists = {
                "externalAuditEventStreamingDestinations": partial(self._list, login, fullPath, False),
                "externalAuditEventDestinations": partial(self._list, login, fullPath, True),
            }
            return lists if seen else None

        root = {
            "group": group,
            "auditEventsInstanceStreamingDestinations": partial(self._list, login, None, False),
            "instanceExternalAuditEventDestinations": partial(self._list, login, None, True),
        }
        for owner in ("group", "instance"):
            root[f"{owner}AuditEventStreamingDestinationsCreate"] = partial(self._create, login)
            root[f"{owner}AuditEventStreamingDestinationsUpdate"] = partial(self._update, login, owner)
        answer = graphql_sync(
            _schema(tuple(self.lacks)), request["query"], root, variable_values=request.get("variables")
        ).formatted
        for error in answer.get("errors", ()):
            if unknown := re.match(r"Cannot query field '(\w+)'", error["message"]):
                error["extensions"] = {"code": "undefinedField", "fieldName": unknown[1]}
        return answer

    def _new(self, owner, **fields):
        number = next(self._ids)
        defaults = {"name": f"Destination_{number}", "category": "http", "active": True, "legacy": False}
        kind = "Group" if owner else "Instance"
        gid = f"gid://gitlab/AuditEvents::{kind}::ExternalStreamingDestination/{number}"
        return {"id": gid, "owner": owner, "eventTypeFilters": [], "namespaces": [], **defaults, **fields}

    def _may(self, login, owner):
        gitlab = self._gitlab
        return gitlab.plan == "ultimate" and (
            gitlab.level(login, owner) >= 50 if owner else gitlab.is_admin(login)
        )

    def _list(self, login, owner, legacy, _, after=None):
        if not self._may(login, owner):
            return None
        nodes, start = [], int(after or 0)
        for one in self.all:
            if (one["owner"], one["legacy"]) == (owner, legacy):
                filters = [{"id": path, "namespace": {"fullPath": path}} for path in one["namespaces"]]
                old = {"destinationUrl": one["config"]["url"], "verificationToken": one["secretToken"]}
                nodes.append(
                    one | old | {"namespaceFilters": filters, "namespaceFilter": next(iter(filters), None)}
                )
        end = start + self.page_size
        return {
            "nodes": nodes[start:end],
            "pageInfo": {"hasNextPage": end < len(nodes), "endCursor": str(end)},
        }

    def _create(self, login, _, input):
        owner = input.pop("groupPath", None)
        if "api" not in login.scopes or not self._may(login, owner):
            raise GraphQLError(_NO_ACCESS)
        stream = self._new(owner, **{"secretToken": "made-up-by-the-stand-in"} | input)
        if not (errors := self._faults(stream)):
            self.all.append(stream)
            self._audit(login, stream, "created")
        return {"errors": errors}

    def _update(self, login, kind, _, input):
        stream = next((s for s in self.all if s["id"] == input["id"] and not s["legacy"]), None)
        may = stream and "api" in login.scopes and self._may(login, stream["owner"])
        if not may or (kind == "group") != bool(stream["owner"]):
            raise GraphQLError(_NO_ACCESS)
        if not (errors := self._faults(stream | input)):
            changes = {key: (stream[key], value) for key, value in input.items() if stream[key] != value}
            stream |= input
            for key, (old, new) in changes.items():
                # The worst case: GitLab 18.9 leaves out the token's own values, but not those in `config`.
                message = f"Changed {key} from {json.dumps(old)} to {json.dumps(new)}"
                self._audit(
                    login, stream, "updated", change=key, custom_message=message, **{"from": old, "to": new}
                )
        return {"errors": errors}

    def _faults(self, stream):
        others = [one for one in self.all if one["owner"] == stream["owner"] and one["id"] != stream["id"]]
        config = stream["config"]
        url = config.get("url", "")
        checks = {
            "Secret token should have length between 16 to 24 characters.": not 16
            <= len(stream["secretToken"])
            <= 24,
            "Config must be a valid json schema": config.keys() - {"url", "headers"}
            or not re.fullmatch("https?://.{1,247}", url),
            "Config url is already taken.": any(one["config"]["url"] == url for one in others),
            "Name has already been taken": any(one["name"] == stream["name"] for one in others),
            "Name is too long (maximum is 72 characters)": len(stream["name"]) > 72,
            "Group must not be a subgroup.": "/" in (stream["owner"] or ""),
            "Maximum number of destinations (5) exceeded": stream["active"]
            and sum(one["active"] for one in others) >= 5,
        }
        return [text for text, fails in checks.items() if fails]

    def _audit(self, login, stream, verb, **details):
        kind = f"{verb}_{'group' if stream['owner'] else 'instance'}_audit_event_streaming_destination"
        self._gitlab.audit_later(stream["owner"], kind, login.id, **details)
