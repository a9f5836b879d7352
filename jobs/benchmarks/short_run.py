"""The whole command for a supervised run of five steps on a store: in process against on Ray."""

import subprocess
import sys
import time
from functools import partial

from _feeds import store_of
from _turns import compete, parser, workplace


def seconds(recipe: str, store: str, engine: str) -> float:
    command = [sys.executable, "-m", "geosemi", "train", recipe, "--data", store, "--steps=5"]
    command.append("--method=supervised")  # it has no other stages
    started = time.perf_counter()
    subprocess.run([*command, "--engine", engine], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def main() -> None:
    flags = parser(__doc__, "data of the recipe's task")
    flags.add_argument("--recipe", default="segment")
    given = flags.parse_args()
    with workplace(given.work) as work:
        store = store_of(given.data, work / f"{given.recipe}-store")
        contenders = {
            name: partial(seconds, given.recipe, store, name) for name in ("local", "ray")
        }
        compete(contenders, [("local", "ray")], "seconds", given.rounds)


if __name__ == "__main__":
    main()
