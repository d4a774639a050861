"""Fits that are to be compared: their data, which must be the same, and the rows that each scores."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jswitch.evaluation.windows import Arrays, arrays_of
from jswitch.learning.reports.findings import Findings
from jswitch.learning.reports.fit import Fit
from jswitch.series.matching import positions
from jswitch.series.scored import scored_rows


class Subject(NamedTuple):
    name: str  # as an error calls it
    fit: Fit
    findings: Findings
    arrays: Arrays
    scored: Bool[np.ndarray, "... time"]


def read_subjects(fits: Mapping[str, Fit]) -> list[Subject]:
    first, *others = subjects = [_subject(name, fit) for name, fit in fits.items()]
    for other in others:
        for part in ("y", "lengths", "states", "regimes", "auxiliary"):
            if not _is_same(part, first, other):
                raise ValueError(
                    f"{other.name} and {first.name} are fits of different data: they differ in {part}, so their "
                    "likelihoods cannot be compared. Fit both to the same rows, in the same units. Models of "
                    "different orders need no trimming."
                )
    return subjects


def _subject(name: str, fit: Fit) -> Subject:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"{name} must be the result of jswitch.fit, not {type(fit).__name__}. Pass that, not its model."
        )
    findings = fit._with_data(name)
    if not fit._account.is_likelihood:
        raise ValueError(f"{name} was trained on another objective than the likelihood. Compare its errors instead.")
    series = findings.objective.series
    arrays, scored = arrays_of(series), np.asarray(scored_rows(series, fit.model._structure.conditioned_rows))
    return Subject(name, fit, findings, arrays, scored[..., : arrays["y"].shape[-2]])


def _is_same(part: str, first: Subject, other: Subject) -> bool:
    ours, theirs = first.arrays.get(part), other.arrays.get(part)
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return ours is theirs
    if part in ("y", "states"):
        order = positions(*(getattr(subject.fit.model._names, part) for subject in (other, first)))
        theirs = theirs if order is None else theirs[..., order]
    if "lengths" in first.arrays and part != "lengths":
        real = np.arange(ours.shape[1]) < first.arrays["lengths"][:, None]
        ours, theirs = ours[real], theirs[real]
    # One of them may have been rounded to float32.
    return np.allclose(ours, theirs, rtol=2e-7, atol=0, equal_nan=True)
