from datasets_ingest.errors import GeosemiError as GeosemiError
from datasets_ingest.errors import GeosemiWarning as GeosemiWarning
from geosemi.artifacts.result import Result as Result
from geosemi.cli import main as main
from geosemi.inference.classification.model import ClassifierModel as ClassifierModel
from geosemi.inference.loading import load_model as load_model
from geosemi.inference.segmentation.model import Model as Model
from geosemi.methods.base import Batch as Batch
from geosemi.methods.classification.base import ClassificationConfig as ClassificationConfig
from geosemi.methods.classification.base import ClassificationMethod as ClassificationMethod
from geosemi.methods.segmentation.base import SegmentationConfig as SegmentationConfig
from geosemi.methods.segmentation.base import SegmentationMethod as SegmentationMethod
from geosemi.recipes.registry import register_method as register_method
from geosemi.workflows.analyze import analyze as analyze
from geosemi.workflows.compare import compare as compare
from geosemi.workflows.complete import complete as complete
from geosemi.workflows.evaluate import evaluate as evaluate
from geosemi.workflows.fetch import fetch as fetch
from geosemi.workflows.generate import generate as generate
from geosemi.workflows.ingest import ingest as ingest
from geosemi.workflows.ood import ood as ood
from geosemi.workflows.predict import predict as predict
from geosemi.workflows.subsample import subsample as subsample
from geosemi.workflows.sweep import sweep as sweep
from geosemi.workflows.train import train as train

__version__: str
