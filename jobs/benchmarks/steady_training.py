"""Training through Ray, with MLflow, against our own bare loop on batches in memory."""

import statistics
from functools import partial
from typing import Any

from _turns import CORES, compete, parser, positive, workplace  # isort: skip

from _feeds import store_of
from _training import DEVICE, bare_rate

import geosemi
from geosemi.artifacts.run_dir import RunDir


def through_ray(recipe: str, settings: dict[str, Any]) -> float:
    """What the run itself logs, without its first record. Validation is not in it."""
    run = RunDir(geosemi.train(recipe, **settings, workers=1).out)
    state = run.checkpoints.load_latest(print)
    assert state
    rates = [values["speed/samples_per_second"] for _, values in state["history"][1:]]
    return float(statistics.harmonic_mean(rates))


def main() -> None:
    flags = parser(__doc__, "data of the recipe's task")
    flags.add_argument("--recipe", default="minifrance_semisup")
    flags.add_argument("--steps", type=positive, default=200, help="of a run, in four records")
    flags.add_argument("--threads", type=positive, default=min(CORES, 16), help="of both, on CPUs")
    flags.add_argument("--seconds", type=float, default=20, help="of the bare loop's turn")
    given = flags.parse_args()
    with workplace(given.work) as work:
        store = store_of(given.data, work / f"{given.recipe}-store")
        settings = {
            "data": store,
            "profile": "paper" if DEVICE.type == "cuda" else "cpu",
            "threads": given.threads,
            "log_every": max(1, given.steps // 4),
        }
        lengths = dict.fromkeys(("steps", "val_every", "checkpoint_every"), given.steps)
        contenders = {
            "through Ray": partial(through_ray, given.recipe, settings | lengths),
            "bare loop": partial(bare_rate, given.recipe, settings, given.seconds),
        }
        compete(contenders, [("through Ray", "bare loop")], "samples a second", given.rounds)


if __name__ == "__main__":
    main()
