"""The errors that rtreg raises on purpose. Each message names a cause and a remedy."""


class InputError(ValueError):
    """An argument, file or message cannot be used."""


class ServerError(ConnectionError):
    """The server did not answer, or could not take what it was sent."""
