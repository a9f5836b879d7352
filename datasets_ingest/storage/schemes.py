"""The table of URI schemes: how fsspec and GDAL reach each kind of remote storage."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import urlsplit

_CONNECT_SECONDS, _SILENT_SECONDS = 5, 60


class Scheme(NamedTuple):
    service: str  # as messages name it
    gdal_prefix: str
    options: Callable[[], dict[str, Any]]  # fsspec's
    credentials: str  # the advice after a refusal
    address: str  # what to check when there is no answer
    gdal_options: Callable[[], dict[str, str]] = dict
    variables: tuple[str, ...] = ()  # that workers get from the driver, so never credentials
    extra: str | None = None  # of the package, which installs the file system
    is_bucket: bool = True  # so it can be listed and written to


def is_on(variable: str) -> bool:
    """Read a switch as GDAL does."""
    return os.environ.get(variable, "").upper() not in ("NO", "FALSE", "OFF", "0", "")


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def _s3_options() -> dict[str, Any]:
    return {
        "endpoint_url": s3_endpoint(),
        "anon": is_on("AWS_NO_SIGN_REQUEST"),
        "requester_pays": bool(os.environ.get("AWS_REQUEST_PAYER")),
        "config_kwargs": {"connect_timeout": _CONNECT_SECONDS, "retries": {"max_attempts": 1}},
    }


def s3_for_gdal(endpoint: str | None = None) -> dict[str, str]:
    """GDAL 3.10 ignores AWS_ENDPOINT_URL and would go to Amazon."""
    if not (endpoint := endpoint or s3_endpoint()):
        return {}
    url = urlsplit(endpoint)
    return {
        "AWS_S3_ENDPOINT": url.netloc + url.path.rstrip("/"),
        "AWS_HTTPS": "YES" if url.scheme == "https" else "NO",
        "AWS_VIRTUAL_HOSTING": "FALSE",
    }


def _gs_endpoint() -> str | None:
    host = os.environ.get("STORAGE_EMULATOR_HOST", "").rstrip("/")
    return host if "://" in host else (host and f"http://{host}") or None


def _gs_options() -> dict[str, Any]:
    return {
        "endpoint_url": _gs_endpoint(),
        # By default gcsfs would go on without credentials where it finds none.
        "token": "anon" if is_on("GS_NO_SIGN_REQUEST") else "google_default",
        "requester_pays": os.environ.get("GS_USER_PROJECT") or False,
    }


def _gs_for_gdal() -> dict[str, str]:
    return {"CPL_GS_ENDPOINT": f"{endpoint}/"} if (endpoint := _gs_endpoint()) else {}


def _az_options() -> dict[str, Any]:
    """Translate GDAL's variables. adlfs reads the SAS token itself."""
    return {
        "connection_string": os.environ.get("AZURE_STORAGE_CONNECTION_STRING"),
        "account_name": os.environ.get("AZURE_STORAGE_ACCOUNT"),
        "account_key": os.environ.get("AZURE_STORAGE_ACCESS_KEY"),
        "anon": is_on("AZURE_NO_SIGN_REQUEST"),
    }


def _web_options() -> dict[str, Any]:
    from aiohttp import ClientTimeout

    timeout = ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=_SILENT_SECONDS)
    return {"client_kwargs": {"timeout": timeout, "trust_env": True}}


def _web(name: str) -> Scheme:
    advice = "that the file is public, or download it"
    prefix = f"/vsicurl/{name}://"
    return Scheme("the web server", prefix, _web_options, advice, "the address", is_bucket=False)


SCHEMES = {
    "s3": Scheme(
        "S3",
        "/vsis3/",
        _s3_options,
        "the credentials (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY) and their rights, with "
        "kms:Decrypt and kms:GenerateDataKey for an encrypted bucket. A public bucket needs "
        "AWS_NO_SIGN_REQUEST=YES, and a requester-pays one AWS_REQUEST_PAYER=requester",
        "AWS_ENDPOINT_URL",
        s3_for_gdal,
        (
            *("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION"),
            *("AWS_NO_SIGN_REQUEST", "AWS_REQUEST_PAYER"),
        ),
    ),
    "gs": Scheme(
        "Cloud Storage",
        "/vsigs/",
        _gs_options,
        "the credentials (GOOGLE_APPLICATION_CREDENTIALS) and their rights. A public bucket needs "
        "GS_NO_SIGN_REQUEST=YES, and a requester-pays one GS_USER_PROJECT",
        "the network",
        _gs_for_gdal,
        ("STORAGE_EMULATOR_HOST", "GS_NO_SIGN_REQUEST", "GS_USER_PROJECT"),
        extra="gcs",
    ),
    "az": Scheme(
        "Azure",
        "/vsiaz/",
        _az_options,
        "the credentials (AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT with "
        "AZURE_STORAGE_ACCESS_KEY or AZURE_STORAGE_SAS_TOKEN) and their rights. A public container "
        "needs AZURE_NO_SIGN_REQUEST=YES",
        "the storage account's name",
        variables=("AZURE_STORAGE_ACCOUNT", "AZURE_NO_SIGN_REQUEST"),
        extra="azure",
    ),
    "https": _web("https"),
    "http": _web("http"),
}


def scheme_of(uri: str) -> Scheme | None:
    """Return a remote URI's scheme, or None for a local path."""
    name, is_uri, _ = uri.partition("://")
    return SCHEMES.get(name) if is_uri else None
