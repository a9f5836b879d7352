"""The baseline: cross-entropy on the labelled windows alone."""

from torch import Tensor

from geosemi.losses.cross_entropy import masked_cross_entropy
from geosemi.methods.base import Batch, Context, Method, MethodConfig
from geosemi.nets.segmenter import Segmenter


class Supervised(Method[MethodConfig]):
    config_type = MethodConfig
    uses_unlabelled = False

    def __init__(self, config: MethodConfig, context: Context) -> None:
        super().__init__(config, context)
        self.predictor = Segmenter(config.network_spec(context.bands, context.classes))
        self._network = context.backend.prepare(self.predictor)
        self._optimiser = self.make_adam(self.predictor)
        self.state = {"network": self.predictor, "optimiser": self._optimiser}

    def step(self, batch: Batch) -> dict[str, Tensor]:
        backend = self.context.backend
        with backend.autocast():
            logits = self._network(batch.image)
        loss = backend.global_mean(*masked_cross_entropy(logits, batch.target))
        self.descend(loss, self._optimiser, batch.step)
        return {"total": loss, "cross_entropy": loss}
