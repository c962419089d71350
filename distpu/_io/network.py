"""Telling a network's fault from a file's, and trying again."""

from __future__ import annotations

import contextlib
import errno
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from distpu._errors import InputError
from distpu._wording import without_secrets

PAUSES = (0.25, 1.0, 2.0, 4.0)  # seconds before each further attempt
SILENCE = 20.0  # seconds that a web server may take to send its next byte
_Answer = TypeVar("_Answer")

_FIRST_SERVER_ERROR = 500  # an HTTP status
_TRY_LATER_STATUSES = (408, 429)  # "request timeout" and "too many requests"
# These classes are known by their names, since aiohttp and botocore are slow to import.
_NETWORK_ERROR_NAMES = {
    "ConnectionError",
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
}
_REMOTE_IO_ERRNO = 121  # Linux's EREMOTEIO
_SERVER_ERRNOS = (errno.EBUSY, errno.EIO, _REMOTE_IO_ERRNO)  # s3fs turns a server's errors into these


class NetworkError(ConnectionError):
    """A remote file could not be fetched, because of the network or the server."""


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def web_options() -> dict[str, Any]:
    """Give fsspec's options for a web server.

    By default it ends a long download after five minutes, and waits as long for a server that is silent.
    """
    import aiohttp

    return {"client_kwargs": {"timeout": aiohttp.ClientTimeout(sock_connect=SILENCE, sock_read=SILENCE)}}


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, then the error that caused it, and so on."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def is_network_fault(error: BaseException) -> bool:
    """Say whether the same request may yet succeed."""
    for cause in causes(error):
        if isinstance(status := getattr(cause, "status", None), int):
            return status >= _FIRST_SERVER_ERROR or status in _TRY_LATER_STATUSES
        if any(kind.__name__ in _NETWORK_ERROR_NAMES for kind in type(cause).__mro__):
            return True
        if isinstance(cause, OSError) and cause.errno in _SERVER_ERRNOS:
            return True
    return False


def patiently(url: str, call: Callable[[], _Answer]) -> _Answer:
    """Give the result of `call`, which reads from `url`.

    If `url` is remote, the call is repeated after a temporary fault. A lasting fault raises a NetworkError.
    """
    for pause in (*PAUSES, None):
        try:
            return call()
        except (InputError, NetworkError):
            raise
        except Exception as error:
            is_temporary = "://" in url and is_network_fault(error)
            has_http_status = hasattr(error, "status")  # as when the URL's signature has expired
            if not (is_temporary or has_http_status):
                raise
            if pause is None or not is_temporary:
                cause = next(
                    (each for each in causes(error) if not isinstance(each, FileNotFoundError)), error
                )
                message = (
                    f"{url} cannot be fetched ({str(cause) or type(cause).__name__}). Check the address and "
                    "the server."
                )
                raise NetworkError(without_secrets(message)) from None
            time.sleep(pause)
    raise AssertionError


@contextlib.contextmanager
def raising_first(faults: list[Exception]) -> Iterator[None]:
    """On leaving the block, raise the first of the `faults`, if there is one.

    A library may hide a network fault, and then give a wrong result or a misleading error.
    """
    try:
        yield
    finally:
        if faults:
            raise faults[0] from None


# The names of the query parameters that sign a URL or hold a secret.
_SIGNATURE = re.compile(
    r"x-(amz|goog|oss)-.*|.*(sig|signature|token|secret|password|credential|accesskeyid|accessid)|expires|policy"
    r"|key-pair-id|(api_?)?key|s[etpvr]|spr|sk[a-z]+",
    re.IGNORECASE,
)


def unsigned(url: str) -> str:
    """Give a URL without the parts that change when it is signed again. The rest identifies the file."""
    if not is_web(url):
        return url
    address, _, query = url.partition("?")
    kept = "&".join(pair for pair in query.split("&") if not _SIGNATURE.fullmatch(pair.partition("=")[0]))
    return without_secrets(address) + (f"?{kept}" if kept else "")
