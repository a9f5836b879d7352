"""The base of every part's config. A field is at once a flag, a YAML key and a line of help."""

from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
)
from pydantic.fields import FieldInfo

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.schema.layer_flags import resolved_cloud_mask, resolved_layer
from datasets_ingest.schema.sensors import Scaling
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Record


def _text(value: Any) -> str:
    if isinstance(value, list | tuple | dict):
        raise ValueError("should be a path")
    return str(value)


Precision = Literal["auto", "float32", "bfloat16", "float16"]
CommaList = Annotated[
    str,
    BeforeValidator(lambda v: ",".join(map(str, v)) if isinstance(v, list | tuple) else str(v)),
    Field(min_length=1),
]
Seed = Annotated[int, Field(ge=0, lt=2**31)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Uri = Annotated[str, BeforeValidator(lambda value: uris.resolve(_text(value)))]


def _one_a_line(value: Any) -> str:
    several = value if isinstance(value, list | tuple) else str(value).split("\n")
    return "\n".join(uris.resolve(_text(each)) for each in several)


def _layer_lines(value: Any) -> str:
    if isinstance(value, Mapping):
        value = [f"{name}={file}" for name, file in value.items()]
    several = value if isinstance(value, list | tuple) else str(value).split("\n")
    return "\n".join(resolved_layer(str(each)) for each in several)


Uris = Annotated[str, BeforeValidator(_one_a_line)]


# Stored configs and runs may have these keys, which releases up to b5d3d9f wrote.
RENAMED = {
    "alignment": "distribution_alignment",
    "backbone": "arch",
    "borrow": "extra_unlabelled",
    "borrow_classes": "extra_classes",
    "each": "sweep_grid",
    "encoder_rate": "encoder_lr_mult",
    "fine_tune": "init_from",
    "gain": "scale",
    "generator_rate": "generator_lr_mult",
    "strong_shift": "colour_jitter",
    "uncovered": "outside_polygons",
}


def setting_key(name: str) -> str:
    return name.replace("-", "_").rstrip("_")  # Python spells lambda as lambda_


def by_key(values: Mapping[str, Any]) -> dict[str, Any]:
    """Bring settings to their keys' spelling, and refuse one that is given in two."""
    names: dict[str, str] = {}
    for name in values:
        if (first := names.setdefault(setting_key(name), name)) != name:
            raise GeosemiError(f"{first} and {name} are the same setting. Give one of them.")
    return {key: values[name] for key, name in names.items()}


class Settings(Record):
    HELP_GROUP: ClassVar[str | None] = None  # in --help, for the fields that a class declares

    model_config = ConfigDict(
        use_attribute_docstrings=True,
        validate_by_name=True,
        validate_default=True,
        serialize_by_alias=True,
    )

    @classmethod
    def fields(cls) -> dict[str, FieldInfo]:
        return {field.alias or name: field for name, field in cls.model_fields.items()}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate those of `values` that belong to this class."""
        try:
            return cls.model_validate(
                {k: values[k] for k in cls.fields() if values.get(k) is not None}
            )
        except ValidationError as error:
            problem = error.errors()[0]
            message = problem["msg"].removeprefix("Input ").removeprefix("Value error, ")
            raise GeosemiError(
                f"The setting {problem['loc'][0]} is {problem['input']!r:.80}, but it {message}."
            ) from error

    def check(self) -> None:
        """Raise if the settings do not go together."""

    def unused(self) -> dict[str, str]:
        """Return the keys that the other settings leave without effect, each with the reason."""
        return {}


def reject_unknown(given: Iterable[str], known: Collection[str], where: str = "") -> None:
    for key in given:
        if key not in known:
            fix = f"Use {RENAMED[key]}." if RENAMED.get(key) in known else suggest(key, known)
            raise GeosemiError(f"There is no setting {key}{where}. {fix}")


def parse_settings(values: Mapping[str, Any], *parts: type[Settings], where: str = "") -> list[Any]:
    values = by_key(values)
    reject_unknown(values, [key for part in parts for key in part.fields()], where)
    parsed = [part.parse(values) for part in parts]
    for settings in parsed:
        settings.check()
    return parsed


class MismatchConfig(Settings):
    HELP_GROUP = "Input imagery"

    allow_mismatch: bool | None = None
    """Go on with imagery that is unlike the model's, or unlike the rest of the data: on another
    scale, of another season or level, or with other bands. It is recorded with the result."""


class ReadingConfig(MismatchConfig):
    HELP_GROUP = "Input imagery"

    keep_clouds: bool | None = None
    """Keep the clouds, shadows and saturated pixels of satellite products. Default: they are
    nodata."""


class LayerConfig(Settings):
    HELP_GROUP = "Dates and layers"

    dates: Literal["series", "separate"] | None = None
    """Whether dated files of one ground are one time series, or scenes of their own. A model
    remembers it."""
    layer: Annotated[str, BeforeValidator(_layer_lines)] | None = None
    """NAME=FILE: a further raster on any grid, or a folder of its tiles, such as dem=srtm.tif.
    Repeat it for several. `predict` needs the same names."""
    index: CommaList | None = None
    """Indices to add as bands: ndvi, gndvi, ndre, ndwi, mndwi, ndsi, ndmi, ndbi, nbr, or slope. A
    model remembers them."""
    cloud_mask: Annotated[str, BeforeValidator(lambda v: resolved_cloud_mask(str(v)))] | None = None
    """SOURCE[=VALUES]: a band of the images, such as SCL=3,8,9, or a file or folder of masks that
    are matched by date. Without VALUES, all but 0 is masked."""


class DataConfig(LayerConfig, ReadingConfig):
    HELP_GROUP = "Data"

    data: Uri | None = None
    """A store, or raw files (a folder, zip or image) to ingest on first use. Default:
    $GEOSEMI_DATA."""
    layout: str | None = None
    """The layout of the raw files. Default: recognised from their paths."""
    classes: Uri | None = None
    """Class values, names and colours, as CSV, YAML, or QGIS's .clr or .qml. Default: inferred
    from the data."""
    labels: Uris | None = None
    """Points, lines, polygons or a raster that label all the images: a .gpkg, .shp, .geojson, .kml,
    .csv or .tif file, or a folder of them. Repeat it for several, of any kinds."""
    keep_masks: bool | None = None
    """Add --labels to the data's own masks. Default: they replace those."""
    class_field: Annotated[str, Field(min_length=1)] | None = None
    """The features' attribute that holds the class; or filename or layer, if that is the class; or
    none. Default: one with a usual name."""
    date_field: CommaList | None = None
    """The features' attribute with their date or year; or those with their start and end; or none.
    Default: those with usual names."""
    labels_crs: Annotated[str, Field(min_length=1)] | None = None
    """The CRS of the features' coordinates, such as EPSG:32631. Default: what their file states."""
    line_width: PositiveFloat | None = None
    """Width of the ground that a line labels, in metres. Default: one pixel."""
    point_radius: PositiveFloat | None = None
    """Radius of the ground that a point labels, in metres. Default: the pixel under it."""
    outside_polygons: (
        Annotated[
            Literal["background", "unlabelled"],
            BeforeValidator(lambda word: "unlabelled" if word == "unlabeled" else word),
        ]
        | None
    ) = None
    """Whether pixels outside all polygons and lines, or with 0 in a mask, are background or
    unlabelled."""
    resolution: PositiveFloat | Literal["auto", "native"] | None = None
    """Ground sampling distance to resample to, in metres. auto, the default, takes the median if
    the images differ."""
    elevation: bool | None = None
    """DFC2022: add its elevation, as --layer elevation=FOLDER would."""
    raw_values: bool | None = None
    """Use values as they are stored. Default: apply the scale and offset of a product's metadata
    or a file's tags."""
    cut_patches: Annotated[int, Field(ge=4, le=1024)] | None = None
    """For classifiers: the side of the patches to cut from scenes, around labelled points and on a
    grid. Default: 32, where the data is scenes."""


class OverlapConfig(Settings):
    HELP_GROUP = "Data"

    allow_overlap: bool | None = None
    """Score ground that the model was trained on, such as another year's imagery of it. The scores
    may be too high, which is recorded with them."""


class MapClassesConfig(Settings):
    HELP_GROUP = "Classes"

    classes: Uri | None = None
    """A class list that names, merges or ignores the map's values. Default: the map's own names."""


class ZonesConfig(Settings):
    HELP_GROUP = "Zones"

    zones: Uri | None = None
    """Polygons in any CRS, such as districts. Each gets figures of its own."""
    zone_field: Annotated[str, Field(min_length=1)] | None = None
    """The polygons' attribute that names their zone. Default: the one called name, or the like."""

    def check(self) -> None:
        if self.zone_field and not self.zones:
            raise GeosemiError("--zone-field goes with --zones. Give that too.")


class ResampleConfig(Settings):
    HELP_GROUP = "Input imagery"

    resample: bool = False
    """Resample scenes to the model's resolution, which their maps then have."""


class ScaleConfig(Settings):
    HELP_GROUP = "Input imagery"

    scale: PositiveFloat | None = None
    """Multiply the imagery's values by this, to bring them to the model's range."""
    offset: float | None = None
    """Add this to the imagery's values, after --scale."""

    @property
    def scaling(self) -> Scaling | None:
        return Scaling(self.scale or 1, self.offset or 0) if self.scale or self.offset else None


class BandChoice(Settings):
    HELP_GROUP = "Input imagery"

    bands: CommaList | None = None
    """The imagery's bands to give the model, in the model's order: names, or numbers from 1.
    Default: matched by their meaning."""


class InputAdaptConfig(ScaleConfig, ResampleConfig, BandChoice, LayerConfig, ReadingConfig):
    pass


class WeightsConfig(Settings):
    HELP_GROUP = "Network"

    pretrained: bool = True
    """Initialise --encoder with pretrained weights, from --weights or else the Hugging Face hub."""
    weights: Uri | None = None
    """A .safetensors or .pth file with the weights of the timm encoder."""


class PrecisionConfig(Settings):
    HELP_GROUP = "Compute"

    precision: Precision = "auto"
    """Floating-point precision. auto is mixed precision if the device has it natively, else
    float32."""


class PredictorConfig(PrecisionConfig):
    HELP_GROUP = "Prediction"

    tta: bool | None = None
    """Test-time augmentation: average the eight flips and rotations. A model keeps its choice."""


class ConfidenceConfig(Settings):
    HELP_GROUP = "Prediction"

    confidence: bool = False
    """Also write NAME.confidence.tif: the probability of the mapped class, in per cent."""


class ProbabilitiesConfig(Settings):
    HELP_GROUP = "Prediction"

    probabilities: bool = False
    """Also write NAME.probabilities.tif: a band for each class, in per cent."""


class PolygonsConfig(Settings):
    HELP_GROUP = "Prediction"

    polygons: bool = False
    """Also write NAME.gpkg: the map as polygons, with their class and area."""
    min_area: NonNegativeFloat = 0
    """Minimum mapping unit in square metres. Smaller patches join their largest neighbour."""


class OverwriteConfig(Settings):
    HELP_GROUP = "Prediction"

    overwrite: bool = False
    """Replace geosemi's earlier outputs even if they are of another image, or have been edited."""


class EngineConfig(Settings):
    HELP_GROUP = "Compute"

    engine: Literal["auto", "local", "ray"] = "auto"
    """local runs in this process, without Ray. auto takes Ray if a cluster is running, or for
    several workers or GPUs, a sweep or a large ingest."""


class DeviceConfig(EngineConfig):
    HELP_GROUP = "Compute"

    workers: PositiveInt | None = None
    """Worker processes, with one GPU each if there are GPUs. Default: from the hardware."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """auto is gpu if there are GPUs, or the cluster can scale up to some."""
    threads: PositiveInt | None = None
    """Maximum CPU threads per worker, without GPUs. Default: its share of the cores, less one
    for a small network in bfloat16."""

    def check(self) -> None:
        if self.engine == "local" and (self.workers or 1) > 1:
            raise GeosemiError(
                f"--engine local has one worker, but --workers is {self.workers}. Use --workers 1, "
                "or --engine ray."
            )


class ComputeConfig(DeviceConfig):
    HELP_GROUP = "Compute"

    readers: PositiveInt | None = None
    """Parallel data readers per worker. Default: from the spare CPUs."""
    max_restarts: NonNegativeInt = 3
    """On Ray: maximum number of restarts after a worker fails, counted since the last
    checkpoint."""
    compress_gradients: bool = False
    """Exchange gradients between workers in bfloat16, which halves the network traffic."""
    compile: bool = False
    """Train through torch.compile. It takes minutes to start, and is meant for long GPU runs."""
