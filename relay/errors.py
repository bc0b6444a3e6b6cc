"""Why an operation did not run. The command line and the API each put these their own way."""


class BadRequestError(ValueError):
    """The operator asked for something that makes no sense: exit status 2, or HTTP 400."""


class ConflictError(Exception):
    """The request is well formed, but things stand in its way: exit status 1, or HTTP 409."""
