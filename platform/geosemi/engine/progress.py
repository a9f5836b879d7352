"""What the user is told while one run trains."""

import time
from collections.abc import Callable, Iterable, Mapping

from geosemi.console import Terminal
from geosemi.engine.ray_train import Event
from geosemi.runtime.pending import describe_free_resources
from geosemi.training.loop import RESTORED, ROLLBACKS, History

_SECONDS_OF_SILENCE = 120
_SHOWN = {
    "loss/total": "loss {:.3f}",
    "val_windows/miou": "val mIoU {:.3f}",
    "val_patches/oa": "val OA {:.3f}",
    "speed/samples_per_second": "{:.3g} samples/s",
}


def follow(
    events: Iterable[Event], steps: int, terminal: Terminal, record: Callable[[History], None]
) -> None:
    """`record` gets the whole history whenever it changes."""
    say, started, heard = terminal.say, False, time.monotonic()
    history: History = []
    latest: dict[str, float] = {}
    with terminal.progress("Train") as advance:
        for kind, payload in events:
            if kind == "quiet":
                if time.monotonic() < heard + _SECONDS_OF_SILENCE:
                    continue
                say(f"No step for {_SECONDS_OF_SILENCE} s. Free: {describe_free_resources()}.")
            elif kind == "step":
                step, values = payload
                if values:
                    if ROLLBACKS in values:
                        say(_rolled_back(step, values))
                    record(history := [*history, (step, values)])
                    latest |= values
                notes = (form.format(latest[key]) for key, form in _SHOWN.items() if key in latest)
                advance(step, steps, "  ".join(notes))
            elif kind == "started":
                step, history, precision = payload
                if started:
                    say(f"A worker failed. Training restarted from step {step}.")
                else:
                    say(f"{f'Resuming from step {step}' if step else 'Starting'}, in {precision}.")
                started = True
                latest = {key: value for _, values in history for key, value in values.items()}
                record(history)
            elif kind == "damaged":
                say(f"Passing over {payload}: it is incomplete or damaged.")
            heard = time.monotonic()


def _rolled_back(step: int, values: Mapping[str, float]) -> str:
    return (
        f"Training diverged by step {step}. Roll-back {values[ROLLBACKS]}: it goes on from the "
        f"weights of step {values[RESTORED]}, at half the learning rate."
    )
