"""What every chain provides, and the stationary law."""

import abc
import functools
import itertools
from collections.abc import Iterator
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jswitch.alerts import warn
from jswitch.parameters import PerStep
from jswitch.parameters.component import Component
from jswitch.parameters.declared import Rule, array_of
from jswitch.recursions import linalg
from jswitch.recursions.logspace import logsumexp, safe_log, share
from jswitch.recursions.scans import scan
from jswitch.recursions.trellis import build_trellis, dense_sources
from jswitch.series.arrays import Numbers, is_traced
from jswitch.series.data import Series
from jswitch.series.names import Names
from jswitch.series.tables import Labels
from jswitch.series.timeline import Row

# A chain of n states has n ** (n - 1) trees.
_MOST_FOR_TREES = 4


class ChainSketch(NamedTuple):
    """What the data says roughly of a chain, from which one of any class can be started."""

    transition: Float[np.ndarray, "K K"]  # from one row to the next
    initial: Float[np.ndarray, " K"] | None
    usual_gap: float
    num_inputs: int
    state_dim: int = 0

    def initial_for(self, allowed: Bool[np.ndarray, "K K"]) -> Float[np.ndarray, " K"] | None:
        """Where some regimes cannot be reached from others, the long run says nothing of the first."""
        is_free = self.initial is not None or recurrent_states(np, allowed).all()
        return self.initial if is_free else np.full(len(allowed), 1 / len(allowed), self.transition.dtype)


class Chain(Component):
    """A Markov chain on (auxiliary state, regime) pairs, numbered `auxiliary * K + regime`."""

    _reads_time: ClassVar[bool] = False

    @property
    def num_regimes(self) -> int:
        return self._size("regime")

    @property
    def num_auxiliary(self) -> int:
        return 1

    @property
    def _num_states(self) -> int:
        return self.num_auxiliary * self.num_regimes

    def _sources(self) -> Int[np.ndarray, "edges states"]:
        """The states from which each state can be reached, padded with -1."""
        return dense_sources(self._num_states)

    @abc.abstractmethod
    def _log_moves(self, inputs: Float[Array, " n"]) -> Float[Array, "edges states"]:
        """The log-probability of each move that `_sources` lists."""

    def _log_moves_into(self, row: Row) -> Float[Array, "edges states"]:
        """The same for the step into a row. A chain that reads more than the row's inputs overrides it."""
        return self._log_moves(row.inputs)

    @property
    def _gates(self) -> Float[Array, "edges states m"] | None:
        """If the moves read the last state, its weights on their log-odds."""
        return None

    @abc.abstractmethod
    def _log_initial(self, inputs: Float[Array, " n"]) -> Float[Array, " states"]: ...

    @classmethod
    def _from_sketch(cls, sketch: ChainSketch, **options: Any) -> Self:
        """A start. `options` are keywords of the constructor."""
        raise NotImplementedError(f"{cls.__name__} has no start from data.")

    def _with_input_names(self, names: Names) -> Self:
        """A chain that reads inputs remembers what its model calls them."""
        return self

    def _check_data(self, series: Series) -> None:
        """Refuse concrete data over which the moves cannot be computed."""

    @property
    def _numbers_for_a_move(self) -> int:
        """About how many it holds, beside the result, while it finds the moves of one step."""
        return 0

    @property
    def _advice_if_impossible(self) -> str:
        """Sentences, each after a space, for a message that the data has no probability."""
        return ""

    @property
    def _timed_regimes(self) -> tuple[int, ...]:
        """Those into which a move has a density in time, and not a probability."""
        return ()

    @property
    def _named_regressors(self) -> Labels | None:
        """The inputs that it reads, while it knows them only by name."""
        return None

    def _matrix(self, inputs: Float[Array, " n"]) -> Float[Array, "states states"]:
        """The moves as a square transition matrix."""
        trellis = build_trellis(self._sources(), self._num_states)
        moves = jnp.exp(trellis.moves(self._log_moves(inputs)))
        if trellis.dense:
            return moves
        return jnp.zeros((self._num_states,) * 2, moves.dtype).at[trellis.sources, trellis.chain_states].add(moves)

    def _label_transition(self, num_labels: int, inputs: Float[Array, " n"]) -> Float[Array, "labels labels"]:
        """The transition matrix between labels, averaged over the first row's auxiliary states."""
        matrix = self._matrix(inputs).reshape(-1, num_labels, self._num_states // num_labels, num_labels).sum(2)
        if len(matrix) == 1:
            return matrix[0]
        weights = jnp.exp(self._log_initial(inputs)).reshape(-1, num_labels)
        weights = jnp.where(weights.sum(0) > 0, weights, 1)
        return (share(weights, weights.sum(0))[..., None] * matrix).sum(0)

    def _auxiliary_given_regime(self) -> Float[Array, "auxiliary K"]:
        """The share of its time that each regime spends with each auxiliary state."""
        return jnp.ones((1, self.num_regimes), np.float32)

    def _support(self) -> tuple[Bool[np.ndarray, "K K"], Bool[np.ndarray, " K"]]:
        """Which moves between regimes, and which first regimes, are possible at all."""

        def possible(name: str, *shape: int) -> np.ndarray:
            value = array_of(getattr(self, name, None))
            return np.ones(shape, bool) if value is None else np.reshape(np.asarray(value), (-1, *shape)).max(0) > 0

        return possible("transition", self.num_regimes, self.num_regimes), possible("initial", self.num_regimes)

    def _warn_of_unreachable_regimes(self, moves: Numbers | PerStep, name: str = "transition") -> None:
        """For a chain that starts from the stationary law of these moves, which is zero wherever they never return."""
        if isinstance(moves, PerStep) or is_traced(moves):
            return
        reached = recurrent_states(np, np.asarray(moves)).reshape(-1, self.num_regimes).any(0)
        if not reached.all():
            warn(
                f"{name} never returns to the regimes {np.flatnonzero(~reached).tolist()}, and the chain starts "
                "from its stationary law, so they can never occur. Pass initial=, such as [1, 0, ...] for a chain that "
                "goes from left to right."
            )

    def _expected_durations(self) -> np.ndarray | None:
        """The mean number of steps that a visit to each regime lasts, if that is a constant."""
        return None


def check_chain(chain: Chain) -> Chain:
    if not isinstance(chain, Chain):
        raise TypeError(f"chain must be a chain, not {type(chain).__name__}. Wrap a matrix in MarkovChain(...).")
    return chain


def reachable(xp: ModuleType, transition: Numbers) -> Numbers:
    """Which states each state leads to, in any number of moves. The moves may be given as flags."""
    is_move = transition if transition.dtype == bool else transition > 0
    reach = is_move | xp.eye(transition.shape[-1], dtype=bool)
    for _ in range((transition.shape[-1] - 1).bit_length()):
        steps = reach.astype(xp.float32)
        reach = (steps @ steps if xp is np else linalg.matmul(steps, steps)) > 0
    return reach


def recurrent_states(xp: ModuleType, transition: Numbers) -> Numbers:
    """The states that every state leads to. There are some exactly when the stationary law is unique."""
    return xp.all(reachable(xp, transition), -2)


def stationary_rule(name: str) -> Iterator[Rule]:
    yield Rule(
        name,
        lambda xp, transition: recurrent_states(xp, transition).any(-1).all(),
        "has states that never lead to each other, so no single stationary law to start from. Pass initial=",
    )


@functools.cache
def _trees(size: int) -> Bool[np.ndarray, "root tree n n"]:
    """For each state, every choice of one move out of each other state by which all of them lead to it."""
    found: list[list[np.ndarray]] = [[] for _ in range(size)]
    for targets in map(np.array, itertools.product(range(size), repeat=size)):
        ends = np.arange(size)
        for _ in range(size):
            ends = targets[ends]
        if (ends == ends[0]).all():
            found[ends[0]].append((targets[:, None] == np.arange(size)) & ~np.eye(size, dtype=bool))
    return np.array(found)


def log_stationary(log_moves: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The logarithm of `stationary`.

    By the Markov chain tree theorem, a state's mass is a sum over the trees that lead to it, of the product of their
    moves. For a few states that compiles far less than an elimination, and it never subtracts either.
    """
    if len(log_moves) > _MOST_FOR_TREES:
        return safe_log(stationary(jnp.exp(log_moves)))
    masses = logsumexp(jnp.where(_trees(len(log_moves)), log_moves[None, None], 0).sum((2, 3)), 1)
    return masses - logsumexp(masses, 0)


def stationary(transition: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The law that a transition matrix leaves unchanged, or NaN if it has more than one.

    This is the elimination of Grassmann, Taksar and Heyman. It never subtracts, so that rare moves keep their digits.
    """
    size = len(transition)
    if size == 1:
        return jnp.ones(1, transition.dtype)
    if size == 2:
        rates = jnp.stack([transition[1, 0], transition[0, 1]])
        return rates / rates.sum()
    states = jnp.arange(size)

    def eliminate(moves: Array, last: Array) -> tuple[Array, tuple[Array, Array]]:
        """Watch the chain only in the states before `last`: a move into it goes on to wherever it next leaves for."""
        into, out_of = jnp.where(states < last, moves[:, last], 0), jnp.where(states < last, moves[last], 0)
        return moves + linalg.outer(into, share(out_of, out_of.sum())), (into, out_of.sum())

    def restore(law: Array, step: tuple[Array, tuple[Array, Array]]) -> tuple[Array, None]:
        """Bring a state back, with the mass that balances its flows. One that is never left takes it all."""
        state, (into, outflow) = step
        law = jnp.where(states == state, jnp.where(outflow > 0, (law * into).sum(), 1), law * outflow)
        return law / law.sum(), None

    flows = scan(eliminate, transition, states[1:], reverse=True)[1]
    law = scan(restore, (states == 0).astype(transition.dtype), (states[1:], flows))[0]
    return jnp.where(recurrent_states(jnp, transition).any(), law, jnp.nan)
