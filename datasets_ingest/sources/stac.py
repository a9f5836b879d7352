"""Searching a STAC API, or a saved collection of items. It needs the extra `stac`."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import pystac
import shapely
from pystac_client import Client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from urllib3 import Retry

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.storage import uris

TOKEN = "GEOSEMI_STAC_TOKEN"
CATALOGS = {
    "earth-search": "https://earth-search.aws.element84.com/v1",
    "planetary-computer": "https://planetarycomputer.microsoft.com/api/stac/v1",
}
_PAGE = 100
_RETRY = Retry(
    4, backoff_factor=0.5, status_forcelist=(429, 500, 502, 503, 504), allowed_methods=None
)


class Query(NamedTuple):
    catalog: str  # an API's address, or the URI of a file of items
    collection: str | None
    area: Any  # a geometry in longitude and latitude
    start: datetime
    end: datetime  # excluded


def catalog_uri(catalog: str) -> str:
    return CATALOGS.get(catalog) or uris.resolve(catalog)


def without_queries(text: str) -> str:
    """Cut the query, which may be a signature, from every URL in a text."""
    return re.sub(r"\?[^\s'\"]*=[^\s'\"]*", "", text)


def acquired(item: pystac.Item) -> datetime:
    moment = item.datetime or item.common_metadata.start_datetime
    assert moment
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def search(query: Query) -> list[pystac.Item]:
    """Find the items that touch the area within the dates, oldest first. There is at least one."""
    is_api = uris.is_remote(query.catalog) and not uris.is_bucket(query.catalog)
    is_api &= not query.catalog.lower().endswith("json")
    with _explained(query.catalog):
        found = _from_api(query) if is_api else _from_file(query)
        items = {item.id: item for item in found if _matches(item, query)}
    if not items:
        west, south, east, north = query.area.bounds
        raise GeosemiError(
            f"{query.catalog} has no item of {query.collection or 'any collection'} from "
            f"{query.start:%Y-%m-%d} to before {query.end:%Y-%m-%d} at longitudes {west:.3f} to "
            f"{east:.3f} and latitudes {south:.3f} to {north:.3f}. Widen --datetime, or check that "
            "--aoi has the longitude first."
        )
    return sorted(items.values(), key=lambda item: (acquired(item), item.id))


def _matches(item: pystac.Item, query: Query) -> bool:
    is_of_collection = not query.collection or item.collection_id in (None, query.collection)
    touches = not item.geometry or query.area.intersects(shapely.geometry.shape(item.geometry))
    return bool(is_of_collection and touches and query.start <= acquired(item) < query.end)


def may_get_token(catalog: str, url: str) -> bool:
    """Tell whether a request is to a private catalogue's own server, and cannot be overheard."""
    asked, public = urlsplit(url), {urlsplit(address).hostname for address in CATALOGS.values()}
    is_private = asked.scheme == "https" or asked.hostname in ("localhost", "127.0.0.1", "::1")
    return is_private and asked[:2] == urlsplit(catalog)[:2] and asked.hostname not in public


def _from_api(query: Query) -> list[pystac.Item]:
    def authorise(request: Any) -> None:
        if (token := os.environ.get(TOKEN)) and may_get_token(query.catalog, request.url):
            request.headers["Authorization"] = f"Bearer {token}"

    stac_io = StacApiIO(max_retries=_RETRY)
    client = Client.open(query.catalog, request_modifier=authorise, stac_io=stac_io, timeout=60)
    items = query.collection and list(
        client.search(
            collections=[query.collection],
            intersects=shapely.geometry.mapping(query.area),
            datetime=(query.start, query.end),
            limit=_PAGE,
        ).items()
    )
    if not items:
        _check_collection(query, [collection.id for collection in client.get_collections()])
    return items or []


def _check_collection(query: Query, known: list[str]) -> None:
    if not query.collection:
        raise GeosemiError(f"Give --collection. {suggest('sentinel-2-l2a', known)}")
    if known and query.collection not in known:
        raise GeosemiError(
            f"{query.catalog} has no collection {query.collection}. "
            f"{suggest(query.collection, known)}"
        )


def _from_file(query: Query) -> list[pystac.Item]:
    content = json.loads(uris.read_bytes(query.catalog))
    features = [content] if content["type"] == "Feature" else content["features"]
    items = [pystac.Item.from_dict(feature) for feature in features]
    for asset in (asset for item in items for asset in item.assets.values()):
        asset.href = pystac.utils.make_absolute_href(asset.href, query.catalog)
    if query.collection:
        _check_collection(query, sorted({i.collection_id for i in items if i.collection_id}))
    return items


@contextmanager
def _explained(catalog: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pystac")
            yield
    except APIError as error:
        if getattr(error, "status_code", None) in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise GeosemiError(
                f"{catalog} needs credentials. Set {TOKEN} to its bearer token, which is sent "
                "only over https; or save a search's items with its own client, and "
                "give that file as --catalog."
            ) from error
        cause = without_queries(str(error)).strip().partition("\n")[0][:200]
        raise GeosemiError(
            f"The search of {catalog} failed ({cause}). Check the address and the network. The "
            f"short names are {' and '.join(CATALOGS)}."
        ) from error
    except (
        ValueError,
        LookupError,
        TypeError,
        NotImplementedError,
        RecursionError,
        pystac.STACError,
        pystac.STACTypeError,
    ) as error:
        raise GeosemiError(
            f"{catalog} is neither a STAC API with a search nor a file of STAC items "
            f"({type(error).__name__}). Give --catalog one of those, or {' or '.join(CATALOGS)}."
        ) from error


def is_planetary_computers(item: pystac.Item) -> bool:
    # Not `href`, for which pystac would fetch the item's catalogue.
    return any("planetarycomputer.microsoft.com" in str(link.target) for link in item.links)


def signed(href: str) -> str:
    """Sign an address on the Planetary Computer. Its client renews the token as needed."""
    import planetary_computer
    import requests

    try:
        return str(planetary_computer.sign(without_queries(href)))
    except requests.RequestException as error:
        raise GeosemiError(
            f"The Planetary Computer did not sign {without_queries(href)} "
            f"({type(error).__name__}). Check the network, and run the same command again."
        ) from error
