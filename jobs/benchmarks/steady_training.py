"""Training on each engine, with MLflow, against our own bare loop on batches in memory."""

import statistics
import subprocess
import sys
from functools import partial
from typing import Any

from _feeds import store_of
from _training import DEVICE, bare_rate
from _turns import compete, parser, positive, workplace

import geosemi
from geosemi.artifacts.run_dir import RunDir

BARE = "bare loop"


def logged_rate(recipe: str, settings: dict[str, Any]) -> float:
    """Return the speed that a run logs, without its first record. Validation is not in it."""
    state = RunDir(geosemi.train(recipe, **settings, workers=1).out).checkpoints("").load_latest()
    assert state
    rates = [values["speed/samples_per_second"] for _, values in state["history"][1:]]
    return float(statistics.harmonic_mean(rates))


def rate_beside_busy_process(recipe: str, settings: dict[str, Any]) -> float:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            return logged_rate(recipe, settings)
        finally:
            busy.kill()


def main() -> None:
    flags = parser(__doc__, "data of the recipe's task")
    flags.add_argument("--recipe", default="minifrance_semisup")
    flags.add_argument("--engines", nargs="+", choices=("local", "ray"), default=["local", "ray"])
    flags.add_argument("--busy", action="store_true", help="also train beside one busy process")
    flags.add_argument("--steps", type=positive, default=200, help="of a run, in four records")
    flags.add_argument("--threads", type=positive, help="of all, on CPUs. Default: as in a run")
    flags.add_argument("--seconds", type=float, default=20, help="of the bare loop's turn")
    given = flags.parse_args()
    with workplace(given.work) as work:
        store = store_of(given.data, work / f"{given.recipe}-store")
        settings = {
            "data": store,
            "profile": "paper" if DEVICE.type == "cuda" else "cpu",
            "log_every": max(1, given.steps // 4),
        } | ({"threads": given.threads} if given.threads else {})
        if given.recipe == "minifrance_semisup":  # the bare loop has no pass for features
            settings["auxiliary"] = "kmeans"
        lengths = dict.fromkeys(("steps", "val_every", "checkpoint_every"), given.steps)
        contenders = {BARE: partial(bare_rate, given.recipe, settings, given.seconds)}
        ratios = []
        for engine in given.engines:
            run = settings | lengths | {"engine": engine}
            contenders[engine] = partial(logged_rate, given.recipe, run)
            ratios.append((engine, BARE))
            if given.busy:
                contenders[f"{engine}, busy"] = partial(rate_beside_busy_process, given.recipe, run)
                ratios.append((f"{engine}, busy", engine))
        compete(contenders, ratios, "samples a second", given.rounds)


if __name__ == "__main__":
    main()
