from datasets_ingest.errors import GeosemiError as GeosemiError
from geosemi.cli import main as main
from geosemi.inference.loading import load_model as load_model
from geosemi.inference.model import Model as Model
from geosemi.inference.patches.model import ClassifierModel as ClassifierModel
from geosemi.methods.base import Batch as Batch
from geosemi.methods.patches.base import ClassificationConfig as ClassificationConfig
from geosemi.methods.patches.base import ClassificationMethod as ClassificationMethod
from geosemi.methods.segmentation import SegmentationConfig as SegmentationConfig
from geosemi.methods.segmentation import SegmentationMethod as SegmentationMethod
from geosemi.recipes.registry import register_method as register_method
from geosemi.workflows.analysis.analyze import analyze as analyze
from geosemi.workflows.compare import compare as compare
from geosemi.workflows.evaluate import evaluate as evaluate
from geosemi.workflows.ingest import ingest as ingest
from geosemi.workflows.patches.complete import complete as complete
from geosemi.workflows.patches.generate import generate as generate
from geosemi.workflows.patches.ood import ood as ood
from geosemi.workflows.predict import predict as predict
from geosemi.workflows.result import Result as Result
from geosemi.workflows.subsample import subsample as subsample
from geosemi.workflows.sweeping.sweep import sweep as sweep
from geosemi.workflows.train import train as train

__version__: str
