"""Shows the progress of one run's training."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from geosemi import console
from geosemi.engine.events import DamagedCheckpoint, Event, Idle, OnEvent, Started, Stepped
from geosemi.methods.base import History
from geosemi.training.loop import RESTORED, ROLLBACKS

logger = logging.getLogger(__name__)

_SECONDS_OF_SILENCE = 120
_SHOWN = {
    "loss/total": "loss {:.3f}",
    "val_windows/miou": "val mIoU {:.3f}",
    "val_patches/oa": "val OA {:.3f}",
    "speed/samples_per_second": "{:.3g} samples/s",
}


@contextmanager
def show_progress(on_history: Callable[[History], None]) -> Iterator[OnEvent]:
    """Open an event callback that shows progress, and passes each new history to `on_history`."""
    steps, last_event = 0, time.monotonic()
    history: History = []
    latest: dict[str, float] = {}

    def on_event(event: Event) -> None:
        nonlocal steps, last_event, history, latest
        match event:
            case Idle():
                if time.monotonic() < last_event + _SECONDS_OF_SILENCE:
                    return
                from geosemi.runtime.pending import describe_free_resources

                free = describe_free_resources()
                logger.info(f"No step for {_SECONDS_OF_SILENCE} s. Free: {free}.")
            case Started(step=step):
                if steps:
                    cause = (event.restart_cause or "a worker failed").rstrip(".")
                    logger.warning(f"Training restarted from step {step}: {cause}.")
                else:
                    verb = f"Resuming from step {step}" if step else "Starting"
                    logger.info(f"{verb}, in {event.precision}.")
                steps, history = event.steps, event.history
                latest = {key: value for _, values in history for key, value in values.items()}
                on_history(history)
            case Stepped(step, values):
                if values:
                    if ROLLBACKS in values:
                        logger.warning(
                            f"Training diverged by step {step}. Rollback {values[ROLLBACKS]} "
                            f"restores the weights of step {values[RESTORED]}, and halves the "
                            "learning rate."
                        )
                    on_history(history := [*history, (step, values)])
                    latest |= values
                notes = (form.format(latest[key]) for key, form in _SHOWN.items() if key in latest)
                advance(step, steps, "  ".join(notes))
            case DamagedCheckpoint(uri):
                logger.warning(f"Skipping {uri}: it is incomplete or damaged.")
        last_event = time.monotonic()

    with console.progress("Train") as advance:
        yield on_event
