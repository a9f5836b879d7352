"""The scope of one call of the Python API, which leaves its host process as it found it."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rasterio.errors import NotGeoreferencedWarning

from datasets_ingest.errors import keeping_warnings
from geosemi import console
from geosemi.process import environment, more_open_files, without_boto3_sessions
from geosemi.runtime.openmp import adaptive_spinning


@contextmanager
def command_scope() -> Iterator[None]:
    """Show progress inside, and restore the environment, warning filters and torch on exit."""
    with ExitStack() as stack:
        stack.enter_context(environment({}))
        stack.enter_context(more_open_files())
        stack.enter_context(without_boto3_sessions())
        stack.enter_context(console.output())
        stack.enter_context(keeping_warnings())
        warnings.simplefilter("ignore", NotGeoreferencedWarning)  # such imagery is ordinary input
        if torch := sys.modules.get("torch"):  # ingest does without it
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            cudnn = torch.backends.cudnn
            stack.callback(setattr, cudnn, "benchmark", cudnn.benchmark)
            stack.enter_context(adaptive_spinning())
            from geosemi.nets.feature_cache import cleared_afterwards

            stack.enter_context(cleared_afterwards())
        yield
