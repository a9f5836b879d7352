"""Satellite products as they are downloaded. Each becomes one scene."""

import re
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError, warn_all
from datasets_ingest.layouts.band_files import bundle_bands
from datasets_ingest.layouts.products import hls, landsat, planet, sentinel2
from datasets_ingest.layouts.products.base import Listing
from datasets_ingest.layouts.roles import assign_roles
from datasets_ingest.rasters.provenance import find_outputs, is_edited
from datasets_ingest.rasters.sidecars import with_sidecars
from datasets_ingest.rasters.sources import ImageSource, files_of
from datasets_ingest.schema.file_names import find_rasters, visible
from datasets_ingest.schema.manifest import Skipped, digest
from datasets_ingest.schema.sensors import Product
from datasets_ingest.storage import uris
from datasets_ingest.storage.retry import OutageError

OUR_OUTPUT = "it is an output of geosemi"

_PACKED = re.compile(
    rf"(^|/)(S2[A-Z]_MSIL|{landsat.SCENE}|[^/]*psscene)[^/]*\.(zip|tar)$", re.IGNORECASE
)


class Imagery(NamedTuple):
    images: dict[str, ImageSource]  # by path below the source
    skipped: list[Skipped]

    def check_not_only_outputs(self) -> None:
        ours = [item.source for item in self.skipped if item.reason == OUR_OUTPUT]
        if ours and not self.images:
            raise GeosemiError(
                f"{ours[0]} is an output of geosemi, and no imagery. Give the scenes."
            )


def find_imagery(files: dict[str, uris.Entry], without: set[str] | None = None) -> Imagery:
    """Find the images among files: products, packed or not, sets of band files, and rasters.

    `without` are the URIs of files to leave out.
    """
    files, products = uris.told_apart(files), dict[str, ImageSource]()
    for path, archive in visible(files, _PACKED).items():
        unpacked = re.sub(r"(\.SAFE)?\.\w+$", "", path)
        if any(other.startswith((f"{unpacked}/", f"{unpacked}.SAFE/")) for other in files):
            continue
        try:
            files |= {f"{path}!/{name}": e for name, e in uris.list_files(archive.uri).items()}
        except OutageError:
            raise
        except GeosemiError as error:
            products[f"{unpacked}.bands"] = Product(archive.uri, archive.stamp, error=str(error))
    rasters = {
        path: entry
        for path, entry in with_sidecars(find_rasters(files), files).items()
        if entry.uri not in (without or ())
    }
    outputs = find_outputs(rasters, files)
    # A map that the user has corrected, and put among the masks, is hers.
    masks = {f.path for f in assign_roles(rasters) if f.role == "mask"} if outputs else set()
    outputs -= {path for path in outputs & masks if is_edited(rasters[path].uri)}
    skipped = [Skipped(source=rasters.pop(path).uri, reason=OUR_OUTPUT) for path in sorted(outputs)]
    listing = Listing(files, rasters)
    paths = {entry.uri: path for path, entry in rasters.items()}
    for sensor in (sentinel2, landsat, hls, planet):
        for product, others, unused in sensor.find(listing):
            own = files_of(product)
            products[_path_of(product, own[0], paths[own[0].uri])] = product._replace(
                stamp=digest(own, product.scaling)
            )
            reason = "it is not a band of its product"
            skipped += [Skipped(source=entry.uri, reason=reason) for entry in unused]
            for entry in (*own, *others, *unused):
                rasters.pop(paths.get(entry.uri, ""), None)
    warn_all([w for p in products.values() if isinstance(p, Product) for w in p.warnings])
    return Imagery(dict(sorted((bundle_bands(rasters) | products).items())), skipped)


def _path_of(product: Product, file: uris.Entry, path: str) -> str:
    """Return a product's path below the source, given that of one of its files."""
    source = file.uri.removesuffix(path)
    return (
        product.uri.removeprefix(source)
        if product.uri.startswith(source)
        else uris.name(product.uri)
    )
