"""Named configs: a paper's settings, and a `cpu` profile of each."""

from datasets_ingest.errors import GeosemiError, suggest
from geosemi.recipes import papers, segment
from geosemi.recipes.config import Recipe

RECIPES = {recipe.name: recipe for recipe in (papers.MINIFRANCE, papers.CASD, segment.RECIPE)}


def find_recipe(name: str) -> Recipe:
    if name not in RECIPES:
        raise GeosemiError(f"There is no recipe {name}. {suggest(name, RECIPES)}")
    return RECIPES[name]
