"""Named configs: a paper's settings, and a `cpu` profile of each."""

from datasets_ingest.errors import GeosemiError, suggest
from geosemi.recipes import berundanet, classify, degan, jem, segment
from geosemi.recipes.recipe import Recipe

_ALL = (
    berundanet.MINIFRANCE,
    berundanet.CASD,
    segment.RECIPE,
    jem.EUROSAT,
    jem.SO2SAT,
    degan.RECIPE,
    classify.RECIPE,
)
RECIPES = {recipe.name: recipe for recipe in _ALL}


def find_recipe(name: str) -> Recipe:
    if name not in RECIPES:
        raise GeosemiError(f"There is no recipe {name}. {suggest(name, RECIPES)}")
    return RECIPES[name]
