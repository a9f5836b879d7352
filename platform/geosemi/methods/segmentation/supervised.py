"""The baseline: cross-entropy on the labelled windows alone."""

from torch import Tensor

from geosemi.methods.base import Batch
from geosemi.methods.segmentation.base import Counts, SegmentationConfig, SegmentationMethod


class Supervised(SegmentationMethod[SegmentationConfig]):
    config_type = SegmentationConfig
    uses_unlabelled = False

    def losses(self, batch: Batch, counts: Counts) -> dict[str, Tensor]:
        with self.context.backend.autocast():
            logits = self.prepared(batch.image, coarse=True)
        loss = self.cross_entropy(logits, batch, counts)
        return {"total": loss, "cross_entropy": loss}
