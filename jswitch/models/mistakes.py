"""The slips in a model class of the user's own that would give a wrong answer in silence, or a puzzling error."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jswitch.adapters import has_released_law
from jswitch.functions import is_from_user
from jswitch.limits import UnsupportedError
from jswitch.models.base import Model
from jswitch.models.parts import Density, DistributionFunction, ObservationMoments, Parts, Recurrence, Sampler
from jswitch.models.structure import Structure
from jswitch.recursions.gaussian import Gaussian
from jswitch.recursions.scans import reads_argument
from jswitch.recursions.tails import Tails
from jswitch.series.timeline import Row

_MOST_REMEMBERED = 512


class _Table(NamedTuple):
    """One of the arrays that a model's parts give for a row."""

    title: str
    of_row: Callable[[Row], PyTree]
    entry: tuple[int, ...]  # the shape that it must have after the axes of the regimes
    lacks: str | None = None  # the argument for row 0 that was left out, so that this function serves there too


def check_parts(model: Model) -> None:
    """Refuse a class whose parts return wrong shapes, read what a row does not hold, or contradict each other."""
    if is_from_user(type(model)):
        _check(model._structure, has_released_law(model))
    if model._structure.reads_time:
        _check_moves(model)
    if model._structure.has_gates and not model.state_dim:
        raise UnsupportedError(
            f"chain is driven by the state, but this {model._structure.name} has none. Use a SwitchingStateSpace; or "
            "to drive the moves by the last y, pass that as inputs to an InputDrivenChain."
        )


@functools.lru_cache(_MOST_REMEMBERED)
def _check(structure: Structure, is_released: bool) -> None:
    def examine(parts: Parts, row: Row) -> None:
        if (recurrence := parts._get(Recurrence)) is not None:
            row = dataclasses.replace(row, summary=recurrence.initial(row))
        # A class that was written for the hooks of a release must go on running.
        if not is_released:
            _check_one_law(structure, parts)
        for table in _tables(structure, parts):
            if not is_released:
                _check_indexes(structure, table, row)
            _check_shape(structure, table, shape := np.shape(table.of_row(row)))
            if table.lacks and not (is_released or structure.conditioned_rows):
                _check_row_0(structure, table, row, shape)

    structure.inspect(examine)


def _tables(structure: Structure, parts: Parts) -> Iterator[_Table]:
    q = structure.observation_dim

    def checked(title: str, kind: type, found: PyTree) -> PyTree:
        if not isinstance(found, kind):
            fields = ", ".join(kind._fields)  # type: ignore[attr-defined]
            raise TypeError(
                f"The {title} of this {structure.name} returns a {type(found).__name__}. Return "
                f"jswitch.extend.{kind.__name__}({fields})."
            )
        return found

    if (density := parts._get(Density)) is not None and structure.y_ignores_state:
        lacks = None if density.initial_log_density else "initial_log_density"
        yield _Table("log_density", density.log_density, (), lacks)
    if (moments := parts._get(ObservationMoments)) is not None:
        yield _Table("mean of y", lambda row: checked("ObservationMoments", Gaussian, moments.law(row)).mean, (q,))
        yield _Table("covariance of y", lambda row: moments.law(row).cov, (q, q))
    if isinstance(sampler := parts.sampler, Sampler):
        key = jax.random.key(0)
        noise = key if sampler.noise is None else sampler.noise(key, jax.dtypes.canonicalize_dtype(structure.dtype))
        lacks = None if sampler.initial_draw else "initial_draw"
        yield _Table("draw", functools.partial(sampler.draw, noise), (q,), lacks)
    if (tails := parts._get(DistributionFunction)) is not None:
        yield _Table("tails", lambda row: checked("DistributionFunction", Tails, tails.tails(row, row.y)).lower, (q,))


def _check_moves(model: Model) -> None:
    if model.chain._timed_regimes and model._structure.moves_read_y:
        raise UnsupportedError(
            f"chain has timed entries, which are densities, so the moves of this {model._structure.name} cannot be "
            "weighed by its past and made to sum to 1. Drop timed=, or let inputs act on the rates."
        )


def _check_one_law(structure: Structure, parts: Parts) -> None:
    """Gaps and forecasts take the linear form, so another law beside it would hold for some calls only."""
    density = parts._get(Density)
    is_own = density is not None and is_from_user(density.log_density)
    if parts.linear_form and (is_own or isinstance(parts.sampler, Sampler)):
        raise ValueError(
            f"This {structure.name} gives a Density or a Sampler beside a LinearForm, which already says that y is "
            "Gaussian. Leave those out; or for another law, set linear_form and regressions to None."
        )


def _check_indexes(structure: Structure, table: _Table, row: Row) -> None:
    """JAX takes the nearest entry for an index that is out of range, and NumPy objects. So try a row of NumPy's."""
    on_host = {name: np.ones(getattr(row, name).shape, row.y.dtype) for name in ("y", "past_y", "inputs")}
    try:
        # Any other complaint is about NumPy's arrays, which a part need not take, or comes again with JAX's.
        with contextlib.suppress(TypeError, ValueError, AttributeError), np.errstate(all="ignore"):
            table.of_row(dataclasses.replace(row, **on_host))  # type: ignore[arg-type]
    except IndexError as error:
        raise ValueError(
            f"The {table.title} of this {structure.name} reads past the end of an array ({error}). A row has "
            f"{len(row.y)} column(s) of y, {len(row.past_y)} past row(s) and {len(row.inputs)} input(s). For more past "
            "rows, return Dependence(y_lags=) from dependence(). For inputs, give a parameter an axis 'input'."
        ) from error


def _check_shape(structure: Structure, table: _Table, shape: tuple[int, ...]) -> None:
    axes, sizes = structure.table_axes, {1, structure.num_regimes, structure.num_labels}
    if len(shape) < axes or shape[axes:] != table.entry or set(shape[:axes]) - sizes:
        wanted = (*(1,) * (axes - 1), structure.num_labels, *table.entry)
        remedy = "keep an axis for the columns of y" if table.entry else "sum a density over the columns of y"
        raise ValueError(
            f"The {table.title} of this {structure.name} has shape {shape}, but must be a table such as {wanted}: with "
            "an axis for the regime that is left, and one for that which is entered. Compute it from "
            f"self.table(name), and {remedy}."
        )


def _check_row_0(structure: Structure, table: _Table, row: Row, shape: tuple[int, ...]) -> None:
    """Row 0 has no past, so a function that also serves there must read none."""
    if max(shape[: structure.table_axes - 1], default=1) > 1:
        cause = f"has shape {shape}, so it depends on the regime that is left"
        remedy = "If that is not meant, compute it from self.table(name). Otherwise give"
    elif reads_argument(lambda past_y: table.of_row(dataclasses.replace(row, past_y=past_y)), row.past_y):
        cause, remedy = "reads row.past_y", "Give"
    else:
        return
    raise ValueError(
        f"The {table.title} of this {structure.name} {cause}, and row 0 has no past. {remedy} that part an "
        f"{table.lacks}, or return Dependence(conditioned_rows=) from dependence()."
    )
