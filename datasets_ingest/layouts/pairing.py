"""The general layout: images and their labels, paired by name, or else by their ground."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

from datasets_ingest.errors import GeosemiError
from datasets_ingest.labels.masks import MaskFiles
from datasets_ingest.labels.vectors import VECTOR, Files, VectorLabels, VectorSource
from datasets_ingest.layouts.base import Layout, Scene, SourceFiles, add_once
from datasets_ingest.layouts.roles import File, Words, assign_roles, without_roles
from datasets_ingest.layouts.vector_layers import find_field
from datasets_ingest.rasters.gdal import placing
from datasets_ingest.rasters.ground import Grid, overlapping
from datasets_ingest.rasters.imagery import open_image
from datasets_ingest.rasters.sources import ImageSource
from datasets_ingest.schema.file_names import folded, words
from datasets_ingest.schema.split_names import split_folders, split_of_path
from datasets_ingest.storage import uris

_LEAST_SHARE = 0.02  # fewer pairs are strays among folders of classes

Key = Callable[[File], Hashable]


class _Pairing(NamedTuple):
    images: list[File]
    masks: dict[File, File]  # by image
    unpaired: list[File]  # masks


def _pair(images: Sequence[File], masks: Sequence[File], key: Key) -> dict[File, File]:
    """Give each image the best mask with its key. A key that several images have pairs nothing."""
    uses = Counter(map(key, images))
    candidates: dict[Hashable, list[File]] = {}
    for mask in sorted(masks, key=lambda mask: mask.rank):
        candidates.setdefault(key(mask), []).append(mask)
    pairs = {}
    for image in images:
        if uses[key(image)] == 1 and (found := candidates.get(key(image))):
            if found[1:] and found[0].rank == found[1].rank:
                raise GeosemiError(
                    f"{found[0].path} and {found[1].path} have the same name, so they cannot be "
                    f"paired safely with {image.path}. Rename or remove one."
                )
            pairs[image] = found[0]
    return pairs


def _loose_key(images: Sequence[File], masks: Sequence[File]) -> Key:
    """Make a key without the words that only one side has: S2Hand and LabelHand, or _merged."""

    def parts(file: File) -> list[Words]:
        found = (without_roles(words(part)) for part in re.split(r"[ _.-]", file.name))
        return [tuple(w.lstrip("0") or w[:1] for w in part) for part in found if part]

    constant: dict[tuple[str, bool], set[Words]] = {}  # in all of a folder's images, or masks
    for file in (*images, *masks):
        group = file.path.rpartition("/")[0], file.role == "mask"
        constant[group] = constant.get(group, {*parts(file)}) & {*parts(file)}
    in_names = set.intersection(*({p for f in side for p in parts(f)} for side in (images, masks)))
    in_folders = set.intersection(
        *({word for file in side for word in file.folder_words} for side in (images, masks))
    )
    splits = split_folders(file.path for file in (*images, *masks))

    def key(file: File) -> Hashable:
        one_sided = constant[file.path.rpartition("/")[0], file.role == "mask"] - in_names
        name = tuple(p for p in parts(file) if p not in one_sided or "".join(p).isdecimal())
        folders = frozenset(word for word in file.folder_words if word in in_folders)
        return (
            (name, folders, split_of_path(file.path, splits) if in_folders else "")
            if name
            else file
        )

    return key


def pair_by_name(images: Sequence[File], masks: Sequence[File]) -> dict[File, File]:
    """Pair by the same folders and name but for the role's words, and loosely if that fails."""
    pairs = _pair(images, masks, lambda file: (*map(folded, file.folders), file.name))
    keys: list[Key] = [
        lambda file: (file.folder_words, file.name),
        lambda file: (file.folder_words, file.name_words),
    ]
    for key in keys:
        used = set(pairs.values())
        pairs |= _pair(
            [i for i in images if i not in pairs], [m for m in masks if m not in used], key
        )
    return pairs or (_pair(images, masks, _loose_key(images, masks)) if images and masks else {})


def _pair_files(found: SourceFiles) -> tuple[_Pairing, list[File]]:
    """Pair the rasters. Also returns the vector files, with an extension that `stem` removes."""
    vectors = [VECTOR.sub(".bands", path) for path in found.vectors]
    files = assign_roles([*found.rasters, *vectors])
    rasters, others = files[: len(found.rasters)], files[len(found.rasters) :]
    masks = [file for file in rasters if file.role == "mask"]
    images = [file for file in rasters if file.role != "mask"]
    seen: dict[Hashable, ImageSource] = {}
    pairs = pair_by_name(images, masks)
    markers = {mask.marker for mask in pairs.values()}
    mistaken = {mask for mask in masks if not mask.is_plain_mask and mask.marker not in markers}
    if any(image.role for image in images):  # then the rest are previews and the like
        splits = split_folders(found.rasters)
        images = [
            i
            for i in images
            if i.role or i in pairs or split_of_path(i.path, splits) == "unlabeled"
        ]
    else:
        kept = mistaken | {*images}
        images = [
            f._replace(role=None, folders=tuple(f.path.split("/")[:-1])) if f in mistaken else f
            for f in rasters
            if f in kept
        ]
        masks = [mask for mask in masks if mask not in mistaken]
    for image in images:
        add_once(seen, (image.path.rpartition("/")[0], image.name), found.rasters[image.path])
    used = set(pairs.values())
    return _Pairing(images, pairs, [mask for mask in masks if mask not in used]), others


def _find_scenes(found: SourceFiles) -> list[Scene]:
    (images, masks, _), vectors = _pair_files(found)
    labels: dict[File, ImageSource | VectorLabels] = {
        image: found.rasters[mask.path] for image, mask in masks.items()
    }
    splits = split_folders(found.rasters)
    if not found.options.labels or found.options.keep_masks:
        if not found.options.labels:
            _check_one_kind(found, masks, images, vectors)
        labels = _vector_labels(found, images, vectors, has_masks=bool(masks)) | labels
    return [
        Scene(
            found.rasters[image.path],
            labels.get(image),
            split_of_path(image.path, splits),
            region="/".join(folder for folder in image.folders if folder not in splits),
        )
        for image in images
    ]


def _check_one_kind(
    found: SourceFiles, masks: Mapping[File, File], images: list[File], files: list[File]
) -> None:
    """Ask if features with classes lie beside a loose mask, which may be a quality mask."""
    from datasets_ingest.labels.vector_files import open_vectors

    if (
        not (mask := next((m for m in masks.values() if not m.is_in_role_folder), None))
        or not files
    ):
        return
    own = pair_by_name(images, files).values()
    for file, source in zip(files, found.vectors.values(), strict=True):
        if file not in own:
            with open_vectors(source) as opened:
                if any(
                    find_field(opened, name, found.options.class_field) for name in opened.layers
                ):
                    raise GeosemiError(
                        f"{found.rasters[mask.path].uri} and {source[0].uri} could each be the "
                        "labels. Name the features with --labels, or move them away if the masks "
                        "are the labels."
                    )


def _vector_labels(
    found: SourceFiles, images: list[File], files: list[File], has_masks: bool
) -> dict[File, VectorLabels]:
    """Give each image the vector file that is named like it, or else all those above it."""
    sources: dict[File, Files] = {}
    for file, source in zip(files, found.vectors.values(), strict=True):
        if (other := sources.setdefault(file, source)) != source and not has_masks:
            raise GeosemiError(f"{source[0].uri} and {other[0].uri} have the same name. Keep one.")
    in_masks = [file for file in files if file.role == "mask" and file.is_in_role_folder]
    files = in_masks or ([] if has_masks and any(image.role for image in images) else files)
    own = pair_by_name(images, files) if files else {}
    labels = {image: VectorLabels((VectorSource(sources[f], False),)) for image, f in own.items()}
    shared = [file for file in files if file not in own.values()] if not has_masks else []
    splits = split_folders(found.rasters)
    for image in images:
        above = [f for f in shared if image.folders[: len(f.folders)] == f.folders]
        if above and (in_masks or split_of_path(image.path, splits) != "unlabeled"):
            labels.setdefault(
                image, VectorLabels(tuple(VectorSource(sources[f], True) for f in above))
            )
    return labels


def unpaired_masks(found: SourceFiles) -> list[ImageSource]:
    """List the masks, if none of them is named like an image."""
    pairing, _ = _pair_files(found)
    plain = [mask for mask in pairing.unpaired if mask.is_plain_mask or mask.is_in_role_folder]
    return [] if pairing.masks else [found.rasters[mask.path] for mask in plain]


def pair_by_ground(scenes: Sequence[Scene], masks: Sequence[ImageSource]) -> list[Scene]:
    """Label each scene with the georeferenced masks that lie on it."""
    files = [mask for mask in masks if isinstance(mask, uris.Entry)]
    theirs = uris.map_requests(_inner_grid, files)
    if not any(grid.is_georeferenced for grid in theirs):
        return list(scenes)
    ours = uris.map_requests(_inner_grid, [scene.image for scene in scenes])
    with placing(files[0].uri, scenes[0].image.uri):
        middles = [
            grid.part(grid.box.square_around(grid.box.height // 2, grid.box.width // 2, 1))
            for grid in theirs
        ]
        for first, second in overlapping(middles, theirs):
            if first != second:
                raise GeosemiError(
                    f"{files[first].uri} and {files[second].uri} label the same ground, and are "
                    "named like no image. Name each like its image, or choose one with --labels."
                )
        under: dict[int, list[uris.Entry]] = {}
        for image, mask in overlapping(ours, theirs):
            under.setdefault(image, []).append(files[mask])
    labels: Mapping[int, uris.Entry | MaskFiles] = {
        i: MaskFiles(tuple(found)) if found[1:] else found[0] for i, found in under.items()
    }
    return [scene._replace(mask=labels.get(i, scene.mask)) for i, scene in enumerate(scenes)]


def _inner_grid(source: ImageSource) -> Grid:
    """Shrink a raster's grid by a pixel, so that neighbours which only touch stay apart."""
    with open_image(source) as image:
        box = image.box.grown(-1)
        return Grid.of(image.dataset).part(box if box.pixels else image.box)


def has_pairs(found: SourceFiles) -> bool:
    """Tell whether the files are images and labels, and so cannot be folders of classes."""
    (images, masks, unpaired), vectors = _pair_files(found)
    in_folders = any(i.role for i in images) and any(m.is_plain_mask for m in (*unpaired, *vectors))
    named = len(masks) or len(pair_by_name(images, vectors))
    return in_folders or named > _LEAST_SHARE * len(found.rasters)


def has_image_folders(found: SourceFiles) -> bool:
    splits = split_folders(found.rasters)
    return any(
        f.role == "image" or split_of_path(f.path, splits) == "unlabeled"
        for f in assign_roles(found.rasters)
    )


FOLDERS = Layout(
    matches=has_image_folders,
    find_scenes=_find_scenes,
    expected="images/ beside masks/, optionally under labeled/, unlabeled/, val/ and test/",
)
PAIRS = Layout(
    matches=has_pairs,
    find_scenes=_find_scenes,
    expected="a.tif beside a_mask.tif, or a.jpg beside a.png",
)
