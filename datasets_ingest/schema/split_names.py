"""Which split a folder's or a file's name stands for."""

from collections.abc import Iterable

from datasets_ingest.schema.file_names import words
from datasets_ingest.schema.manifest import Split

_WORDS: dict[Split, str] = {
    "unlabeled": "unlabeled unlabelled",
    "test": "test tests testing testset holdout heldout",
    "val": "val valid validation validating validate valset eval evaluation dev",
    "labeled": "labeled labelled train training trainset trainval",
}
SPLIT_WORDS = {word: split for split, listed in _WORDS.items() for word in listed.split()}
_FILLERS = words(
    "set sets split data dataset list ids files tiles patches chips scenes samples area areas site "
    "sites region regions image images img imgs mask masks label labels gt annotations seg"
)


def split_of_name(name: str) -> Split | None:
    """Return the split that a word of the name stands for, unless there are several."""
    named = {SPLIT_WORDS[word] for word in words(name) if word in SPLIT_WORDS}
    if {"labeled", "labelled"} & {*words(name)} or "unlabeled" in named:
        return next((split for split in _WORDS if split in named), None)
    return named.pop() if len(named) == 1 else None


def split_names(names: Iterable[str]) -> dict[str, Split]:
    """Select the names that stand for a split, such as Testing, val2017 or flair_test.

    Any other word must be a filler, or be in another split's name too. So the class train_station
    and the region Val d'Oise are not splits.
    """
    named = {name: split for name in set(names) if (split := split_of_name(name))}
    splits_by_word: dict[str, set[Split]] = {}
    for name, split in named.items():
        for word in words(name):
            splits_by_word.setdefault(word, set()).add(split)
    return {
        name: split
        for name, split in named.items()
        if all(
            word in SPLIT_WORDS
            or word in _FILLERS
            or word.isdecimal()
            or splits_by_word[word] != {split}
            for word in words(name)
        )
    }


def split_folders(paths: Iterable[str]) -> dict[str, Split]:
    return split_names(folder for path in paths for folder in path.split("/")[:-1])


def split_of_path(path: str, folders: dict[str, Split]) -> Split:
    """Return the split of the innermost folder that has one, but keep test/labeled/ as test."""
    named = [folders[folder] for folder in path.split("/")[:-1] if folder in folders]
    innermost = path.split("/")[:-1][::-1]
    last = next((folder for folder in innermost if folder in folders), "")
    held_out = [split for split in named if split in ("val", "test")]
    if held_out and words(last) in (("labeled",), ("labelled",), ("unlabeled",), ("unlabelled",)):
        return held_out[-1]
    return named[-1] if named else "labeled"
