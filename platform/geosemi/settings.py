"""The base of every part's config. A field is at once a flag, a YAML key and a line of help."""

from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, PositiveFloat, PositiveInt, ValidationError
from pydantic.fields import FieldInfo

from datasets_ingest.errors import GeosemiError, suggest
from datasets_ingest.storage import uris
from datasets_ingest.storage.documents import Record

Precision = Literal["auto", "float32", "bfloat16", "float16"]
BandList = Annotated[
    str,
    BeforeValidator(lambda v: ",".join(map(str, v)) if isinstance(v, list | tuple) else str(v)),
    Field(min_length=1),
]
Seed = Annotated[int, Field(ge=0, lt=2**31)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Uri = Annotated[str, BeforeValidator(lambda value: uris.resolve(str(value)))]


class Settings(Record):
    model_config = ConfigDict(
        use_attribute_docstrings=True, validate_by_name=True, serialize_by_alias=True
    )

    @classmethod
    def fields(cls) -> dict[str, FieldInfo]:
        return {field.alias or name: field for name, field in cls.model_fields.items()}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """From those of `values` that are this part's."""
        try:
            return cls.model_validate(
                {k: values[k] for k in cls.fields() if values.get(k) is not None}
            )
        except ValidationError as error:
            problem = error.errors()[0]
            message = problem["msg"].removeprefix("Input ")
            raise GeosemiError(
                f"The setting {problem['loc'][0]} is {problem['input']!r}, but it {message}."
            ) from error

    def check(self) -> None:
        """Raises if the settings do not go together."""

    def unused(self) -> dict[str, str]:
        """The keys that the other settings leave without effect, each with the reason."""
        return {}


def reject_unknown(given: Iterable[str], known: Collection[str], where: str = "") -> None:
    for key in given:
        if key not in known:
            raise GeosemiError(f"There is no setting {key}{where}. {suggest(key, known)}")


def parse_settings(values: Mapping[str, Any], *parts: type[Settings], where: str = "") -> list[Any]:
    reject_unknown(values, [key for part in parts for key in part.fields()], where)
    parsed = [part.parse(values) for part in parts]
    for settings in parsed:
        settings.check()
    return parsed


class DataConfig(Settings):
    data: Uri | None = None
    """A store, or raw files (a folder or zip) to ingest on first use. Default: $GEOSEMI_DATA."""
    layout: str | None = None
    """folders, pairs, classes, or a public data set's name. Default: recognised from the files."""
    classes: Uri | None = None
    """A CSV or YAML file of class values, names and colours. Default: inferred from the data."""
    labels: Uri | None = None
    """Polygons that label all the images: a .gpkg, .shp or .geojson file, or a folder of them."""
    class_field: Annotated[str, Field(min_length=1)] | None = None
    """The polygons' field with their class, or none. Default: one with a usual name."""
    uncovered: (
        Annotated[
            Literal["background", "unlabelled"],
            BeforeValidator(lambda word: "unlabelled" if word == "unlabeled" else word),
        ]
        | None
    ) = None
    """What the ground between polygons is: background or unlabelled."""
    resolution: PositiveFloat | Literal["auto", "native"] | None = None
    """Metres a pixel to resample to, or native. Default: auto, the median if they are mixed."""
    elevation: bool | None = None
    """DFC2022: add the elevation as a band."""


class ResampleConfig(Settings):
    resample: bool = False
    """Resample scenes to the model's resolution, which their maps then have."""


class InputAdaptConfig(ResampleConfig):
    gain: PositiveFloat | None = None
    """A segmenter gets the imagery's values multiplied by this, to be on its own scale."""


class PrecisionConfig(Settings):
    precision: Precision = "auto"
    """auto is mixed precision where the device has it natively, else float32."""


class PredictorConfig(PrecisionConfig):
    tta: bool | None = None
    """Average over all eight flips and rotations, at eight times the work. Default: the model's."""


class ConfidenceConfig(Settings):
    confidence: bool = False
    """Also write NAME.confidence.tif: the probability of the mapped class, in per cent."""


class DeviceConfig(Settings):
    workers: PositiveInt | None = None
    """Worker processes, with a GPU each where there are GPUs. Default: from the cluster."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """auto is gpu where the cluster has, or can scale up to, GPUs."""
    threads: PositiveInt | None = None
    """The most CPU threads for each worker on CPUs. Default: its share of the cores."""
