import re
from functools import partial

import pytest

import geosemi
from geosemi.artifacts.data_identity import DataIdentity
from geosemi.artifacts.run_dir import RunDir
from geosemi.methods.registry import CLASSIFIERS, SEGMENTERS
from geosemi.recipes import find_recipe
from patch_support import PatchTraining, store_of, write_patches
from support import PROJECT, ingest_here, register_example_method, write_dataset
from training_support import Training, assert_same_run, run_twice


def test_the_stub_and_the_manual_have_every_public_name():
    stub = (PROJECT / "platform/geosemi/__init__.pyi").read_text()
    homes = {name: module for module, name in re.findall(r"from (\S+) import (\w+)", stub)}
    assert homes == {name: getattr(geosemi, name).__module__ for name in dir(geosemi)}
    page = (PROJECT / "docs/python.md").read_text()
    assert [name for name in homes if not re.search(rf"`{name}\b", page)] == []


def test_the_worked_example_learns_resumes_and_has_its_flag(tmp_path, monkeypatch, capsys):
    register_example_method(tmp_path, monkeypatch)
    make = partial(Training, "entropy", ingest_here(write_dataset(tmp_path / "d")), 40, every=10)
    unbroken, resumed = run_twice(make, tmp_path)
    assert_same_run(unbroken, resumed)
    first, *_, last = (row.values for row in unbroken.loop.history)
    assert all(
        last[f"loss/{term}"] < first[f"loss/{term}"] for term in ("entropy", "cross_entropy")
    )
    monkeypatch.setattr("signal.signal", lambda *_: None)  # the command would keep SIGTERM
    with pytest.raises(SystemExit):
        geosemi.main(["train", "segment", "--help"])
    assert "Weight of the entropy" in capsys.readouterr().out


def test_a_users_classifier_trains_with_a_recipe(tmp_path, monkeypatch):
    class Mine(geosemi.ClassificationMethod):
        config_type = geosemi.ClassificationConfig

        def losses(self, batch, counts):
            with self.context.backend.autocast():
                logits = self.prepared(self.all_images(batch))
            return {"total": self.cross_entropy(logits[: batch.labelled], batch, counts)}

    geosemi.register_method("mine", Mine)
    monkeypatch.setitem(CLASSIFIERS, "mine", CLASSIFIERS.pop("mine"))
    training = PatchTraining("mine", store_of(write_patches(tmp_path / "d")), 40, 20).run(tmp_path)
    assert training.loop.history[-1].values["val_patches/oa"] > 0.8


def test_a_method_that_cannot_work_is_refused(tmp_path, monkeypatch):
    example = register_example_method(tmp_path, monkeypatch)

    class Clashing(geosemi.SegmentationConfig):
        window: int = 3

    for name, method, message in [
        ("supervised", example, "is taken"),
        ("ensemble", example, "is taken"),
        ("mine", type("M", (example,), {"fit": print}), "has a `fit`"),
        ("a,b", example, "no name for a method"),
        ("mine", object(), "is not a method"),
        ("mine", geosemi.SegmentationMethod, "has no losses"),
        ("mine", type("M", (example,), {"config_type": Clashing}), "field `window` clashes"),
        ("mine", type("M", (example,), {"config_type": dict}), "must extend SegmentationConfig"),
    ]:
        with pytest.raises(geosemi.GeosemiError, match=message):
            geosemi.register_method(name, method)


def test_a_users_field_keeps_its_meaning_under_a_name_that_another_method_has_or_had(
    tmp_path, monkeypatch
):
    example = register_example_method(tmp_path, monkeypatch)

    class Own(example.config_type):
        teacher: bool = False
        alignment: int = 0

    mine = type("Mine", (example,), {"config_type": Own, "__module__": __name__})
    monkeypatch.setitem(SEGMENTERS, "mine", mine)
    recipe, given = find_recipe("segment"), {"method": "mine", "teacher": "true", "alignment": "7"}
    RunDir(str(tmp_path)).write_record(
        recipe, recipe.configure(given, "cpu"), DataIdentity(""), "0"
    )
    resumed = RunDir(str(tmp_path)).resumed_config(recipe, given).method_config
    assert (resumed.teacher, resumed.alignment) == (True, 7)


def test_only_methods_and_recipes_know_degan_and_the_vae():
    for path in (root := PROJECT / "platform/geosemi").rglob("*.py"):
        if path.relative_to(root).parts[0] not in ("methods", "recipes"):
            assert not re.search(r"degan|\bvae", path.read_text(), re.IGNORECASE), path
