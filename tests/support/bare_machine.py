"""Importing this hides what a bare GPU machine lacks, so that nothing comes to need it."""

import os
import sys
from importlib.machinery import PathFinder

os.environ["HF_HUB_OFFLINE"] = "1"
_ABSENT = {"affine", "boto3", "h5py", "matplotlib", "mlflow", "optuna", "pandas", "pyarrow"}
_ABSENT |= {"pyogrio", "rasterio", "ray", "s3fs", "segmentation_models_pytorch", "shapely"}


class _Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in _ABSENT else super().find_spec(name, path, target)


assert not _ABSENT & sys.modules.keys()
sys.meta_path[sys.meta_path.index(PathFinder)] = _Finder
