"""A fit's report and a set of draws, as a description and arrays beside their model's."""

import math
from typing import TYPE_CHECKING, Any, get_args, get_origin, get_type_hints

import jax
import numpy as np

from jswitch.inference.methods.base import Method
from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.reports.errors import ErrorKind, Errors, Mark
from jswitch.learning.reports.findings import KeptFindings
from jswitch.learning.reports.fit import Account, Fit
from jswitch.learning.reports.maxima import Maximum
from jswitch.models.base import Model
from jswitch.series.arrays import to_numbers
from jswitch.series.keywords import as_keywords
from jswitch.storage.archive import Node
from jswitch.storage.building import read_shape, rebuild_names, rebuild_part
from jswitch.storage.describing import describe, describe_names
from jswitch.storage.members import NUMBER_BYTES, Arrays, Members, extent, under

if TYPE_CHECKING:
    import pandas

    from jswitch.distributions.draws import Draws
    from jswitch.distributions.replay import Observed


def _fact(node: Node, name: str, kind: Any) -> Any:
    """A plain entry of the header, which must be of this type. A `tuple[item, ...]` is a list there."""
    value, is_many = node[name], get_origin(kind) is tuple
    if is_many and isinstance(value, list) and all(isinstance(item, get_args(kind)[0]) for item in value):
        return tuple(value)
    if not is_many and isinstance(value, kind):
        return value
    raise TypeError(f"its {name} is not of the type {kind if get_args(kind) else kind.__name__}.")


def describe_fit(fit: Fit) -> tuple[Node, Arrays]:
    findings = fit._findings.kept(fit._has_errors, fit._as_maximum())
    arrays = {"history": fit.history, "restarts": fit.restart_log_likelihoods, "rows": findings.rows_by_regime}
    for kind, found in findings.found.items():
        arrays |= under(f"{kind}:errors", found.errors) | under(f"{kind}:loadings", found.loadings)
        arrays |= under(f"{kind}:flats", found.flats)
    arrays |= under("tied", findings.ties)
    marks = {"none": findings.marks} | {kind: found.marks for kind, found in findings.found.items()}
    node = fit._account._asdict() | {
        "log_likelihood": float(fit.log_likelihood),
        "converged": fit.converged,
        "message": fit.message,
        "exact": fit.exact,
        "marks": {kind: {name: mark.tolist() for name, mark in each.items()} for kind, each in marks.items()},
        "regime_model": describe(fit.regime_model, "regime_model", fit.regime_model or fit.model, arrays),
        "maxima": [_describe_maximum(maximum, place, arrays) for place, maximum in enumerate(findings.found_maxima)],
    }
    return node, arrays


def _describe_maximum(maximum: Maximum, place: int, arrays: Arrays) -> Node:
    """Its model is the fit's own with other values, so that only those are kept."""
    arrays |= under(f"maximum{place}", values_of(maximum.model) if place else {})
    facts = {"log_likelihood": float(maximum.log_likelihood), "rows_by_regime": maximum.rows_by_regime.tolist()}
    return facts | {"num_runs": maximum.num_runs, "flaw": maximum.flaw}


def rebuild_fit(node: Node, members: Members, model: Model) -> Fit:
    """The model's parameters decide which arrays there must be, and their shapes."""
    values = values_of(model)
    marks = {kind: _rebuild_marks(each, values) for kind, each in node["marks"].items()}
    found = {kind: _rebuild_errors(kind, marks[kind], members) for kind in marks if kind in get_args(ErrorKind)}
    known = Account._field_defaults | node
    account = Account(**{name: _fact(known, name, kind) for name, kind in get_type_hints(Account).items()})
    ties = {name: _take_tie(name, members, model) for name in members.names_in("tied")}
    maxima = tuple(_rebuild_maximum(one, place, members, model) for place, one in enumerate(node.get("maxima", ())))
    rows = members.take("rows", (model.num_regimes,), np.float64)
    return Fit(
        model,
        _fact(node, "log_likelihood", float),
        members.take("history", (None,), np.float64),
        _fact(node, "converged", bool),
        _fact(node, "message", str),
        _fact(node, "exact", bool),
        members.take("restarts", (None,), np.float64),
        _rebuild_optional(node, "regime_model", members, Model),
        account,
        KeptFindings(marks["none"], rows, found, ties, maxima),
    )


def _rebuild_optional(node: Node, name: str, members: Members, kind: type) -> Any:
    part = rebuild_part(node[name], name, members)
    if part is not None and not isinstance(part, kind):
        raise TypeError(f"its {name} is a {type(part).__name__}, not a {kind.__name__}.")
    return part


def _rebuild_marks(node: Node, values: Arrays) -> Arrays:
    marks = {name: np.array(mark, object) for name, mark in node.items()}
    if {name: mark.shape for name, mark in marks.items()} != {name: value.shape for name, value in values.items()}:
        raise ValueError("its marks are not for the parameters of its model.")
    if unknown := {one for mark in marks.values() for one in mark.flat} - set(Mark):
        raise ValueError(f"it has the unknown mark {unknown.pop()!r}. Upgrade jswitch.")
    return marks


def _rebuild_errors(kind: str, marks: Arrays, members: Members) -> Errors:
    errors = {name: members.take(f"{kind}:errors:{name}", mark.shape, np.float64) for name, mark in marks.items()}
    # A parameter that was held has no directions, but one with an error or a flat entry must have them.
    flat = [name for name, mark in marks.items() if (mark == Mark.UNIDENTIFIED).any()]
    given = members.names_in(f"{kind}:loadings")
    fitted = [name for name in marks if name in given or name in flat or (errors[name] > 0).any()]
    has_flats = flat or members.names_in(f"{kind}:flats")  # the earliest files have none

    def directions(part: str) -> Arrays:
        found, width = {}, None
        for name in fitted:
            found[name] = members.take(f"{kind}:{part}:{name}", (marks[name].size, width), np.float64)
            width = found[name].shape[1]
        return found

    return Errors(errors, marks, directions("loadings"), directions("flats") if has_flats else {})


def _take_tie(name: str, members: Members, model: Model) -> np.ndarray:
    entry = model._declared_by_name[name]
    return members.take(f"tied:{name}", entry.array.shape[entry.regime_axes :], np.bool_)


def _rebuild_maximum(node: Node, place: int, members: Members, fitted: Model) -> Maximum:
    like = values_of(fitted) if place else {}
    values = {name: members.take(f"maximum{place}:{name}", one.shape) for name, one in like.items()}
    if wrong := [name for name, one in like.items() if jax.dtypes.canonicalize_dtype(values[name].dtype) != one.dtype]:
        raise ValueError(f"its maximum {place} has another dtype for {wrong[0]} than its model.")
    model = jax.device_put(fitted._with({name: value.astype(like[name].dtype) for name, value in values.items()}))
    model._check_values()
    rows = np.array(_fact(node, "rows_by_regime", tuple[float, ...]))
    if len(rows) != fitted.num_regimes:
        raise ValueError(f"its maximum {place} has rows for {len(rows)} regimes, not {fitted.num_regimes}.")
    facts = _fact(node, "log_likelihood", float), rows, _fact(node, "num_runs", int), _fact(node, "flaw", str)
    return Maximum(model, *facts)


def describe_draws(draws: "Draws") -> tuple[Node, Arrays]:
    from jswitch.distributions.reports import plain_times
    from jswitch.distributions.switching import ARRAYS

    (site, (law, y, counted), flat), facts = draws._replay.kept(), draws._facts
    # A parameter is usually there twice: under the user's name, and under the model's.
    public = {f"model.{name}": _flat(values) for name, values in draws.parameters.items()}
    same = [name for name, values in flat.items() if name in public and np.array_equal(values, public[name])]
    arrays = {"y": np.asarray(y), "counted": np.asarray(counted)} | under("data", law._given(*ARRAYS))
    arrays |= under("parameters", draws.parameters) | under("statistics", draws.statistics)
    arrays |= under("unlearned", facts.unlearned) | under("varying", {n: v for n, v in flat.items() if n not in same})
    node = {
        "site": site,
        "shape": draws._shape,
        "batch_shape": law.batch_shape,
        "method": describe(law.method, "method", getattr(law.method, "regime_model", None) or law.model, arrays),
        "burn_in": law.burn_in,
        "same": same,
        "dims": facts.dims,
        "names": describe_names(facts.names),
    }
    if facts.times is not None:
        times = plain_times(facts.times)
        node["times"] = {
            "dtype": times.dtype.str,
            "labels": (times.view(int) if times.dtype.kind in "Mm" else times).tolist(),
        }
    return node, arrays


def _flat(by_chain: np.ndarray) -> np.ndarray:
    return by_chain.reshape(-1, *by_chain.shape[2:])


def rebuild_draws(node: Node, members: Members, model: Model) -> "Draws":
    from jswitch.distributions.draws import Draws
    from jswitch.distributions.layout import SiteFacts
    from jswitch.distributions.replay import KeptReplay

    shape = num_chains, num_draws = read_shape("shape", node["shape"], least=1)
    members.require_room("its number of draws", num_chains * num_draws * NUMBER_BYTES)
    parameters, statistics = members.take_group("parameters"), members.take_group("statistics", shape)
    if wrong := [name for name, values in parameters.items() if values.shape[:2] != shape]:
        raise ValueError(f"the draws of {wrong[0]} do not start with the shape {shape}.")
    unlearned = members.take_group("unlearned", dtype=np.bool_)
    for name in unlearned.keys() & parameters.keys():
        np.broadcast_to(unlearned[name], parameters[name].shape[2:])  # refuses a mask that does not fit

    first = _rebuild_first(node, members, model)
    flat = {name: _flat(parameters[name.removeprefix("model.")]) for name in _fact(node, "same", tuple[str, ...])}
    flat |= members.take_group("varying")
    _check_varying(flat, first, math.prod(shape))

    dims = {name: list(_fact(node["dims"], name, tuple[str, ...])) for name in _fact(node, "dims", dict)}
    times = _rebuild_times(node["times"], first.y.shape[-2]) if "times" in node else None
    facts = SiteFacts(dims, unlearned, rebuild_names(node["names"]), times)
    return Draws._of(parameters, statistics, KeptReplay(_fact(node, "site", str), first, flat), facts, shape)


def _rebuild_first(node: Node, members: Members, model: Model) -> "Observed":
    from jswitch.distributions.replay import Observed
    from jswitch.distributions.switching import Switching

    y, counted = to_numbers("y", members.take("y")), members.take("counted", dtype=np.bool_)
    if y.ndim < 2 or y.shape[-1] != model.observation_dim:
        raise ValueError(f"y has shape {y.shape}, not (..., T, {model.observation_dim}).")
    method = _rebuild_optional(node, "method", members, Method)
    data = as_keywords(members.take_group("data"))
    law = Switching(model, y.shape[-2], **data, method=method, burn_in=node.get("burn_in", 0))
    batch = read_shape("batch_shape", node["batch_shape"])
    # Every verb broadcasts its result to these axes, though no array need have them all.
    every_series = np.broadcast_shapes(batch, y.shape[:-2], counted.shape)
    members.require_room("its batch of series", extent(every_series + y.shape[-2:]) * y.itemsize)
    return Observed(law.expand(batch), y, counted)


def _check_varying(flat: Arrays, first: "Observed", num_draws: int) -> None:
    """Each draw's array takes the place of one of the first draw's, with no further check."""
    places = first.arrays()
    for name, values in flat.items():
        shape = (num_draws, *places[name].shape)
        if values.shape != shape or not np.can_cast(values.dtype, places[name].dtype, "same_kind"):
            raise ValueError(
                f"the draws of {name} are {values.dtype} of shape {values.shape}, not {places[name].dtype} of {shape}."
            )


def _rebuild_times(node: Node, num_rows: int) -> "pandas.Index":
    import pandas as pd

    dtype, labels = np.dtype(node["dtype"]), _fact(node, "labels", tuple[int | float | str, ...])
    if len(labels) != num_rows:
        raise ValueError(f"it has {len(labels)} dates for {num_rows} rows.")
    # NumPy would pad every label of text to the longest.
    return pd.Index(np.array(labels, dtype) if dtype.kind in "Mm" else list(labels))
