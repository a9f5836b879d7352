"""GDAL reads S3 with what botocore finds, whose own chain of credentials is shorter."""

import os
import re
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

from rasterio.env import setenv
from rasterio.io import DatasetReader

from datasets_ingest.storage.failures import storage_errors
from datasets_ingest.storage.schemes import is_on, s3_for_gdal


@lru_cache(4)
def _resolve(variables: frozenset[tuple[str, str]]) -> tuple[Any, dict[str, str]]:
    """Return the credentials, which renew themselves, and GDAL's other options."""
    from botocore import UNSIGNED
    from botocore.config import Config
    from botocore.session import Session

    session = Session()
    client = session.create_client("s3", config=Config(signature_version=UNSIGNED)).meta
    is_amazons = re.fullmatch(
        r"s3(\.[\w-]+)?\.amazonaws\.com", urlsplit(client.endpoint_url).netloc
    )
    options = {} if is_amazons else s3_for_gdal(client.endpoint_url)
    if (client.config.s3 or {}).get("addressing_style") == "virtual":
        options["AWS_VIRTUAL_HOSTING"] = "TRUE"
    if region := session.get_config_variable("region"):
        options["AWS_REGION"] = region
    if bundle := session.get_config_variable("ca_bundle"):
        options["CURL_CA_BUNDLE"] = bundle
    return None if is_on("AWS_NO_SIGN_REQUEST") else session.get_credentials(), options


def _current_options(uri: str) -> dict[str, str]:
    variables = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    with storage_errors(uri):
        credentials, options = _resolve(variables)
        if not credentials:
            return options
        keys = credentials.get_frozen_credentials()
    return options | {
        "AWS_ACCESS_KEY_ID": keys.access_key,
        "AWS_SECRET_ACCESS_KEY": keys.secret_key,
        "AWS_SESSION_TOKEN": keys.token or "",
    }


class S3Dataset(DatasetReader):  # type: ignore[misc]
    """An open file keeps the keys that it was opened with, so it is reopened when they change."""

    def __init__(self, uri: str, path: str, **opening: Any) -> None:
        self._opening = opening
        self._uri, self._gdal_path, self._options = uri, path, _current_options(uri)
        setenv(**self._options)
        super().__init__(path, **opening)

    def _renew(self) -> None:
        setenv(**(options := _current_options(self._uri)))  # side files are opened late
        if options != self._options:
            self.stop()
            super().__init__(self._gdal_path, **self._opening)
            self._options = options

    def read(self, *arguments: Any, **options: Any) -> Any:
        self._renew()
        return super().read(*arguments, **options)

    def read_masks(self, *arguments: Any, **options: Any) -> Any:
        self._renew()
        return super().read_masks(*arguments, **options)
