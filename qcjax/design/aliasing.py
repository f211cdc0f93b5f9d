"""Puts a sample's design on an orthonormal basis, and drops its aliased columns.

A column is aliased if it is a linear combination of earlier ones, so that its coefficient cannot be
estimated. With several traits, a column may be aliased only among the rows that have one of them.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from qcjax.design.basis import obeys, orthonormalize
from qcjax.design.sample import Recipe, Sample
from qcjax.design.terms.random_terms import check_identified, standardized
from qcjax.design.terms.second_terms import on_basis, with_places
from qcjax.errors import InputError, listing
from qcjax.runtime.devices import Team


def _estimable(
    x: Float[np.ndarray, "terms rows"], names: list[str], recipe: Recipe
) -> Bool[np.ndarray, "responses rows"]:
    """The cells whose mean the fit determines: those whose rows obey every aliasing relation."""
    spread = np.linalg.norm(np.linalg.inv(recipe.transform), axis=0)
    sizes = np.zeros(len(names))
    sizes[[names.index(term) for term in recipe.terms]] = spread
    shared = obeys(x, names, recipe.aliases, sizes)
    own = (recipe.trait_aliases.get(name, {}) for name in recipe.responses)
    return np.array([shared & obeys(x, names, aliases, sizes) for aliases in own])


def _narrowed(
    sample: Sample, estimable: Bool[np.ndarray, "responses rows"] | None
) -> Bool[np.ndarray, "responses rows"] | None:
    """The cells that both this mask and the sample's own allow. None allows all."""
    if estimable is None or sample.estimable is None:
        return sample.estimable if estimable is None else estimable
    return estimable & sample.estimable


def _with_effects_on_basis(sample: Sample, team: Team | None) -> Sample:
    """The sample with its random effects' covariates on their orthonormal basis.

    With a `team`, the basis is made from these rows. With None, the recipe's is used.
    """
    if sample.effects is None or not sample.recipe.effects:
        return sample
    effects = sample.recipe.effects
    effects = effects if team is None else standardized(effects, sample.effects, team)
    recipe = dataclasses.replace(sample.recipe, effects=effects)
    z = effects.transform.T @ sample.effects
    if team is not None and len(z) > 1 and not effects.is_many:
        check_identified(effects, z, sample.group_numbers(), team)
    return dataclasses.replace(sample, recipe=recipe, effects=z)


def _with_seconds_on_basis(sample: Sample, team: Team | None) -> Sample:
    """The same as `_with_effects_on_basis`, for the covariates of second predictors."""
    if not (known := sample.recipe.seconds):
        return sample
    if team is not None:
        known = {
            name: tuple(on_basis(own, x[rows], team) for own, rows in with_places(known[name]))
            for name, x in sample.seconds.items()
        }
    seconds = {
        name: np.vstack([own.transform.T @ x[rows] for own, rows in with_places(known[name])])
        for name, x in sample.seconds.items()
    }
    recipe = dataclasses.replace(sample.recipe, seconds=known)
    return dataclasses.replace(sample, recipe=recipe, seconds=seconds)


def on_new_basis(sample: Sample, team: Team) -> Sample:
    """Orthonormalize a new fit's raw design, and record the transform and aliases in its recipe."""
    sample = _with_seconds_on_basis(_with_effects_on_basis(sample, team), team)
    recipe = sample.recipe
    # `orthonormalize` overwrites the design, which is needed again if some traits are missing.
    raw = None if sample.complete else sample.basis.copy()
    basis, transform, aliases = orthonormalize(sample.basis, recipe.terms, team)
    terms = [name for name in recipe.terms if name not in aliases]
    by_trait = {}
    if team.total(int(not sample.complete)):
        kept = [name not in aliases for name in recipe.terms]
        raw = np.linalg.inv(transform).T @ basis if raw is None else raw[kept]
        for name, y in zip(recipe.responses, sample.y, strict=True):
            try:
                found = orthonormalize(raw[:, ~np.isnan(y)], terms, team).aliases
            except InputError as error:
                raise InputError(f"Among the rows that have {name!r}: {error}") from None
            by_trait |= {name: found} if found else {}
    recipe = dataclasses.replace(recipe, terms=terms, transform=transform, trait_aliases=by_trait)
    estimable = _estimable(raw, terms, recipe) if by_trait and raw is not None else None
    recipe = dataclasses.replace(recipe, aliases=aliases)
    return dataclasses.replace(
        sample, recipe=recipe, basis=basis, estimable=_narrowed(sample, estimable)
    )


def on_known_basis(sample: Sample, names: list[str]) -> Sample:
    """Apply a fit's transform to the raw design of other rows, whose columns have these `names`."""
    sample = _with_seconds_on_basis(_with_effects_on_basis(sample, None), None)
    recipe, x, estimable = sample.recipe, sample.basis, None
    if recipe.aliases or recipe.trait_aliases:
        estimable = _estimable(x, names, recipe)
        x = x[[name not in recipe.aliases for name in names]]
    return dataclasses.replace(
        sample, basis=recipe.transform.T @ x, estimable=_narrowed(sample, estimable)
    )


def aliasing_messages(recipe: Recipe) -> list[str]:
    """A message for the user about each set of columns that was dropped as aliased."""
    cases = {"the rows used": recipe.aliases}
    cases |= {f"the rows that have {name!r}": own for name, own in recipe.trait_aliases.items()}
    messages = []
    for rows, aliases in cases.items():
        partners = {other for own in aliases.values() for other, w in own.items() if abs(w) > 1e-9}
        others = [name for name in recipe.terms if name in partners - {"Intercept"}]
        why = f"collinear with {listing(others)}" if others else "constant"
        # The column of an empty cell is all 0, and so has no partner.
        alone = (all(abs(own.get(name, 0)) <= 1e-9 for name in others) for own in aliases.values())
        why = f"constant or {why}" if others and any(alone) else why
        if aliases:
            messages.append(
                f"Dropped {listing(aliases, 100)} as aliased: {why} in {rows}. The other "
                "coefficients take up what was dropped."
            )
    return messages
