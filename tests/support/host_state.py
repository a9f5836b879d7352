"""What a call of the Python API must leave as it was. Scripts in new processes import this."""

import faulthandler
import logging
import os
import signal
import sys
import warnings

import torch


def host_state():
    geosemi = logging.getLogger("geosemi")
    return {
        "environment": dict(os.environ),
        "streams": (sys.stdout, sys.stderr, os.fstat(1).st_ino, os.fstat(2).st_ino),
        "hooks": (sys.excepthook, signal.getsignal(signal.SIGTERM), faulthandler.is_enabled()),
        "warnings": (warnings.showwarning, list(warnings.filters)),
        "logging": (geosemi.level, geosemi.propagate, list(geosemi.handlers)),
        "torch": (torch.get_num_threads(), torch.get_rng_state().tolist()),
        "scheduling": os.sched_getscheduler(0),
    }


def assert_unchanged(before):
    after = host_state()
    assert not (changed := [key for key in before if before[key] != after[key]]), changed
