"""PlanetScope's orthorectified scenes, with their usable-data mask (udm2)."""

import re
from collections.abc import Iterator

from datasets_ingest.layouts.products.base import (
    Found,
    Listing,
    MetadataError,
    no_cloud_mask,
    parsing,
    read_xml,
)
from datasets_ingest.schema.sensors import PLANET_ANALYTIC, PLANET_SURFACE, Product, Scaling

_SCENE = re.compile(
    r"(?P<prefix>.*/\d{8}_\d{6}_\w+_3B)_AnalyticMS(?P<surface>_SR)?(?P<eight>_8b)?"
    r"(?:_harmonized)?(?P<tools>(?:_(?:clip|reproject|file_format))*)\.tif"
)
_FOUR = ("blue", "green", "red", "nir")
_EIGHT = ("coastal", "blue", "green1", "green", "yellow", "red", "rededge1", "nir")


def find(listing: Listing) -> Iterator[Found]:
    for file in listing.rasters:
        if not (match := _SCENE.fullmatch(file.uri)):
            continue
        prefix, tools, eight = match["prefix"], match["tools"], match["eight"] or ""
        udm2, names = listing.first(f"{prefix}_udm2{tools}.tif"), _EIGHT if eight else _FOUR
        product = Product(
            file.uri,
            parts=(("", file),),
            names=names,
            quality=(("udm2", udm2),) if udm2 else (),
            warnings=() if udm2 else (no_cloud_mask(file.uri, "udm2 file beside it"),),
        )
        xml = f"{prefix}_AnalyticMS{eight}_metadata"
        if match["surface"]:
            scaling = (Scaling(1e-4),) * len(names)
            product = product._replace(radiometry=PLANET_SURFACE, scaling=scaling)
        elif metadata := listing.first(f"{xml}{tools}.xml", f"{xml}.xml"):
            try:
                scaling = _coefficients(metadata.uri, len(names))
                product = product._replace(radiometry=PLANET_ANALYTIC, scaling=scaling)
            except MetadataError as error:
                product = product._replace(error=str(error))
        older_masks = (f"{prefix}_AnalyticMS{eight}_DN_udm", f"{prefix}_udm")
        yield Found(product, [e for e in listing.rasters if e.uri.startswith(older_masks)], [])


def _coefficients(uri: str, bands: int) -> tuple[Scaling, ...]:
    with parsing(uri):
        by_band = {
            int(band.findtext("bandNumber", "")): float(band.findtext("reflectanceCoefficient", ""))
            for band in read_xml(uri).iter("bandSpecificMetadata")
        }
        return tuple(Scaling(by_band[number + 1]) for number in range(bands))
