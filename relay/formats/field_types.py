"""The type of each field of OCSF and ECS, by its dotted path, for a receiver that needs to be told."""

from collections.abc import Iterator
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import msgspec

from relay.events.relay_fields import PLACE, SUMMARY
from relay.formats import ecs_fields
from relay.meaning import own_fields

FieldTypes = dict[str, str]

_SCALARS = {str: "keyword", int: "long", bool: "boolean"}


def _of(kind: str, paths: str, below: str = "") -> FieldTypes:
    """Each of `paths`, or each of them in each object of `below`."""
    prefixes = [f"{parent}." for parent in below.split()] or [""]
    return {prefix + path: kind for prefix in prefixes for path in paths.split()}


def _declared(path: str, hint: Any, around: tuple[Any, ...] = ()) -> Iterator[tuple[str, str]]:
    while get_origin(hint) in (Union, UnionType, list):
        hint = get_args(hint)[0]
    if get_origin(hint) is Annotated:
        yield path, get_args(hint)[1]
    elif hint in _SCALARS:
        yield path, _SCALARS[hint]
    elif around.count(hint) < 2:  # A user has a target, which is a user without one.
        for field in msgspec.structs.fields(hint):
            yield from _declared(f"{path}.{field.encode_name}", field.type, (*around, hint))


OWN: FieldTypes = {
    f"{key}.{name}": "keyword" if kind == "keywords" else kind
    for key, types in own_fields.TYPES.items()
    for name, kind in types.items()
} | {f"{SUMMARY}.addresses": "address"}
"""An `address` is an `ip` that may also be empty, masked or hashed."""

ECS: FieldTypes = {
    **{path: kind for key, hint in ecs_fields.DOCUMENT.items() for path, kind in _declared(key, hint)},
    **{path: kind for path, kind in OWN.items() if not path.startswith(PLACE)},
}

_USERS = "actor.user user entity.user"
_THINGS = "entity entity.group group resource resources web_resources"
_ENDPOINTS = "src_endpoint evidences.src_endpoint"
OCSF: FieldTypes = {
    **_of("date", "time start_time end_time metadata.logged_time metadata.original_time"),
    **_of("date", "first_seen_time last_seen_time", "finding_info"),
    **_of("long", "category_uid class_uid activity_id type_uid severity_id status_id count duration"),
    **_of("long", "account_switch_type_id auth_protocol_id auth_factors.factor_type_id"),
    **_of("long", "metadata.untruncated_size"),
    **_of("long", "type_id", f"{_USERS} observables finding_info.analytic"),
    **_of("boolean", "is_mfa is_alert metadata.is_truncated"),
    **_of("keyword", "category_name class_name activity_name type_name severity status"),
    **_of("keyword", "privileges auth_protocol auth_factors.factor_type service.name api.operation"),
    **_of("keyword", "actor.session.issuer entity.data.role"),
    **_of("keyword", "version event_code uid source profiles tags.name tags.value", "metadata"),
    **_of("keyword", "name vendor_name", "metadata.product"),
    **_of("keyword", "uid name type", f"{_USERS} {_THINGS}"),
    **_of("keyword", "full_name email_addr", _USERS),
    **_of("keyword", "verb action protocol", "web_resources.data"),
    **_of("keyword", "name type value", "observables"),
    **_of("keyword", "uid title analytic.name analytic.type related_events.uid", "finding_info"),
    **_of("ip", "ip", _ENDPOINTS),
    **_of("keyword", "name autonomous_system.name", _ENDPOINTS),
    **_of("keyword", "location.country location.region location.city location.continent", _ENDPOINTS),
    **_of("double", "location.lat location.long", _ENDPOINTS),
    **_of("long", "autonomous_system.number", _ENDPOINTS),
    "message": "text",
    "raw_data": "unindexed",
}
"""Without `unmapped`, which holds GitLab's fields and the relay's."""
