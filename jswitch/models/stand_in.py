"""An exact model that is learned from the simulations of one which is not."""

import dataclasses

from jaxtyping import PRNGKeyArray

from jswitch.models.base import Model
from jswitch.models.observed import ObservedSwitching
from jswitch.series.arrays import Table, is_traced

_NUM_STEPS = 20_000
# Further steps of EM hardly change the filter's error.
_TOLERANCE = 1e-4


class HasStandIn(Model):
    """A model with a state that can be simulated."""

    def to_observed(
        self,
        key: PRNGKeyArray,
        num_regimes: int = 7,
        *,
        order: int = 1,
        num_steps: int | None = None,
        inputs: Table | None = None,
        progress: bool = True,
    ) -> ObservedSwitching:
        """An exact model whose filter stands in for this one's: simulate pairs `(x, y)`, and fit it to those.

        Its regimes are its own, and divide up the state's range. So it suits a state that stays within one, and not a
        position that wanders off. It warns if its filter is worse than a regression on y and its lags.

        Args:
            key: A JAX random key.
            num_regimes: How many regimes the exact model has.
            order: How many earlier rows of y it reads.
            num_steps: How many rows to simulate. By default 20,000, or one for each row of `inputs`.
            inputs: `(T, n)`, for a model that takes some. They should be like those that the filter will meet.
            progress: Whether to show a bar.
        """
        # This is a recipe of the verbs, which are built on the models.
        import jswitch as js

        if is_traced((self, key)) or self.batch_shape:
            raise TypeError("to_observed fits a model, so it takes no batch, and cannot run under jit, vmap or grad.")
        rows = _NUM_STEPS if inputs is None else len(inputs)  # type: ignore[arg-type]
        run = js.sample(self, key, rows if num_steps is None else num_steps, inputs=inputs)
        y, data = run.observations, {"states": run.states, "inputs": inputs}
        start = ObservedSwitching.from_data(y, num_regimes, order=order, **data)  # type: ignore[arg-type]
        fit = js.fit(start, y, **data, method=js.EM(tolerance=_TOLERANCE), search=False, progress=progress)  # type: ignore[arg-type]
        return fit.model._named(dataclasses.replace(self._expected.names, regimes=None))
