"""The errors that rtreg raises on purpose. Each message names a cause and a remedy."""


class InputError(ValueError):
    """An argument, file or message cannot be used."""


class ServerError(ConnectionError):
    """The server did not answer, or could not take what it was sent."""


class NotStoredError(ServerError):
    """The server registered what it was sent, but its disk did not take it."""

    code = "not_stored"


class BusyError(ServerError):
    """The server cannot take this just now, and it is worth sending again."""

    code = "busy"
