"""Runs a sweep's trials one after another, in this process."""

import logging
from functools import partial

from geosemi.engine.events import CancelledError, Event
from geosemi.process import log_level
from geosemi.tuning.controller import SweepController
from geosemi.tuning.trial import SweepContext, run_trial


def run_trials(controller: SweepController, context: SweepContext) -> None:
    def on_event(number: int, event: Event) -> None:
        if not controller.on_events(number, [event]):
            raise CancelledError

    # As on Ray, only the controller tells the user about a trial.
    with log_level(logging.WARNING, "geosemi.engine", "geosemi.tasks", "geosemi.methods"):
        while controller.remaining and (spec := controller.start_next()):
            run_trial(context, spec, partial(on_event, spec.number))
