"""A fit's report and a set of draws, as a description and arrays beside their model's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jswitch.learning.freedom.parameter_map import values_of
from jswitch.learning.reports.errors import Errors
from jswitch.learning.reports.findings import KeptFindings
from jswitch.learning.reports.fit import Account, Fit
from jswitch.learning.reports.maxima import Maximum
from jswitch.models.base import Model
from jswitch.storage.archive import Node
from jswitch.storage.building import rebuild_names, rebuild_part
from jswitch.storage.describing import describe, describe_names

if TYPE_CHECKING:
    from jswitch.distributions.draws import Draws

Arrays = dict[str, np.ndarray]


def under(prefix: str, arrays: Mapping[str, object]) -> Arrays:
    return {f"{prefix}:{name}": np.asarray(values) for name, values in arrays.items()}


def within(prefix: str, arrays: Arrays) -> Arrays:
    return {name[len(prefix) + 1 :]: values for name, values in arrays.items() if name.startswith(f"{prefix}:")}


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


def _rebuild_maximum(node: Node, place: int, arrays: Arrays, fitted: Model) -> Maximum:
    values, like = within(f"maximum{place}", arrays), values_of(fitted)
    if any(value.shape != like[name].shape for name, value in values.items()):
        raise ValueError(f"its maximum {place} has other shapes than its model.")
    model = jax.device_put(fitted._with({name: value.astype(like[name].dtype) for name, value in values.items()}))
    model._check_values()
    return Maximum(model, node["log_likelihood"], np.array(node["rows_by_regime"]), node["num_runs"], node["flaw"])


def rebuild_fit(node: Node, arrays: Arrays, model: Model) -> Fit:
    marks = {
        kind: {name: np.array(mark, object) for name, mark in each.items()} for kind, each in node["marks"].items()
    }
    found = {
        kind: Errors(
            within(f"{kind}:errors", arrays),
            each,
            *(within(f"{kind}:{part}", arrays) for part in ("loadings", "flats")),
        )
        for kind, each in marks.items()
        if kind != "none"
    }
    known = Account._field_defaults | node
    account = Account(**{name: known[name] for name in Account._fields})._replace(notes=tuple(node["notes"]))
    facts = node["log_likelihood"], arrays["history"], node["converged"], node["message"], node["exact"]
    regime_model = rebuild_part(node["regime_model"], "regime_model", arrays)
    maxima = tuple(_rebuild_maximum(one, place, arrays, model) for place, one in enumerate(node.get("maxima", ())))
    findings = KeptFindings(marks["none"], arrays["rows"], found, within("tied", arrays), maxima)
    return Fit(model, *facts, arrays["restarts"], regime_model, account, findings)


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


def rebuild_draws(node: Node, arrays: Arrays, model: Model) -> "Draws":
    from jswitch.distributions.draws import Draws
    from jswitch.distributions.layout import SiteFacts
    from jswitch.distributions.replay import KeptReplay, Observed
    from jswitch.distributions.switching import Switching

    y, parameters, times = arrays["y"], within("parameters", arrays), None
    method = rebuild_part(node["method"], "method", arrays)
    law = Switching(model, y.shape[-2], **within("data", arrays), method=method, burn_in=node.get("burn_in", 0))
    first = Observed(law.expand(tuple(node["batch_shape"])), y, arrays["counted"])
    flat = {name: _flat(parameters[name.removeprefix("model.")]) for name in node["same"]} | within("varying", arrays)
    if "times" in node:
        import pandas as pd

        dtype = np.dtype(node["times"]["dtype"])
        times = pd.Index(np.array(node["times"]["labels"], dtype if dtype.kind in "Mm" else None))
    facts = SiteFacts(node["dims"], within("unlearned", arrays), rebuild_names(node["names"]), times)
    statistics, shape = within("statistics", arrays), tuple(node["shape"])
    return Draws._of(parameters, statistics, KeptReplay(node["site"], first, flat), facts, shape)
