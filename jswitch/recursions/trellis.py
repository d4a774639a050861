"""The hidden discrete states of one step, and the edges that lead to them from the step before.

A *chain state* is an (auxiliary state, regime) pair, numbered `auxiliary * K + regime`. A *label* is what indexes a
model's parameters: the regime, or the whole chain state. A *node* is a chain state with the labels of the last few
steps, when a model or a method needs them. A *table* is an array with one leading axis per label that it depends on,
oldest first; an axis of size one is shared.

Values on edges have shape `(edges, nodes, ...)`: each node lists only the edges that can reach it. That is why a
semi-Markov step is linear in the maximum duration, and Hamilton's form linear in the number of histories.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jswitch.recursions.logspace import as_shift, safe_log


@dataclass(frozen=True, eq=False)
class Trellis:
    sources: Int[np.ndarray, "edges nodes"]
    labels: Int[np.ndarray, "history edges nodes"]
    chain_states: Int[np.ndarray, " nodes"]
    chain_edges: Int[np.ndarray, "edges nodes"]  # -1 pads the list of a node with fewer edges
    starts: Bool[np.ndarray, " nodes"]  # the nodes that row 0 may be in

    @property
    def num_edges(self) -> int:
        return self.sources.shape[0]

    @property
    def num_nodes(self) -> int:
        return self.sources.shape[1]

    @functools.cached_property
    def regular(self) -> bool:
        """Whether the sources can be read by a reshape, with no gather."""
        return np.array_equal(self.sources.ravel(), np.arange(self.sources.size) // self.num_edges)

    @property
    def dense(self) -> bool:
        return self.regular and self.num_edges == self.num_nodes

    @functools.cached_property
    def successors(self) -> Int[np.ndarray, "nodes most"]:
        """The flat numbers of the edges out of each node, padded with -1."""
        real = np.flatnonzero(self.chain_edges >= 0)
        real = real[np.argsort(self.sources.ravel()[real], kind="stable")]
        counts = np.bincount(self.sources.ravel()[real], minlength=self.num_nodes)
        table = np.full((self.num_nodes, counts.max()), -1, np.int32)
        table[np.arange(counts.max()) < counts[:, None]] = real
        return table

    def node_after(self, chain_states: Int[Array, " depth"], num_labels: int) -> Int[Array, ""]:
        """The node that the latest chain states lead to, oldest first."""
        num_states, depth = self.num_nodes // num_labels ** (len(chain_states) - 1), len(chain_states)
        history = (chain_states[:-1] % num_labels * num_labels ** np.arange(depth - 1, dtype=np.int32)[::-1]).sum(
            dtype=np.int32
        )
        return (history * num_states + chain_states[-1]).astype(jnp.int32)

    def leaving(self, values: Shaped[Array, "nodes ..."]) -> Shaped[Array, "edges #nodes ..."]:
        """Give each edge the value of the node that it leaves."""
        if self.dense:
            return values[:, None]
        if self.regular:
            return jnp.repeat(values, self.num_edges, axis=0).reshape(self.sources.shape + values.shape[1:])
        return values[self.sources]

    def by_source(self, values: Shaped[Array, "edges nodes ..."]) -> Shaped[Array, "nodes edges ..."]:
        """The edges out of each node, for a chain that has every move. A reshape takes them back."""
        assert self.regular
        return values.reshape(self.num_nodes, self.num_edges, *values.shape[2:])

    def sum_leaving(self, values: Float[Array, "edges nodes ..."]) -> Float[Array, "nodes ..."]:
        """Sum over the edges that leave each node."""
        if self.regular:
            return self.by_source(values).sum(1)
        return jnp.zeros(values.shape[1:], values.dtype).at[self.sources].add(values)

    def normalize_leaving(self, logs: Float[Array, "edges nodes"]) -> Float[Array, "edges nodes"]:
        """Turn log-weights into the log-probabilities of the moves out of each node."""
        return self.split_leaving(logs)[0]

    def split_leaving(self, logs: Float[Array, "edges nodes"]) -> tuple[Array, Float[Array, " nodes"]]:
        """`normalize_leaving`, and the log of each node's total that was divided out."""
        frozen = lax.stop_gradient(logs)
        top = frozen.max(1) if self.dense else jnp.full_like(frozen[0], -jnp.inf).at[self.sources].max(frozen)
        logs -= self.leaving(as_shift(top))
        totals = safe_log(self.sum_leaving(jnp.exp(logs)))
        return logs - self.leaving(as_shift(totals)), totals + as_shift(top)

    def on_edges(self, table: Shaped[Array, "..."], axes: int) -> Shaped[Array, "#edges nodes ..."]:
        """Lay out a table with `axes` label axes. One that ignores the past keeps an edge axis of size one."""
        sizes = table.shape[:axes]
        labels = self.labels[-axes:, : self.num_edges if max(sizes[:-1], default=1) > 1 else 1]
        index = np.ravel_multi_index(tuple(labels), sizes, mode="wrap")
        return _take(table.reshape(int(np.prod(sizes)), *table.shape[axes:]), index)

    def on_nodes(self, table: Shaped[Array, "labels ..."]) -> Shaped[Array, "nodes ..."]:
        return self.on_edges(table, 1)[0]

    def moves(self, log_moves: Float[Array, "chain_edges chain_states"]) -> Float[Array, "edges nodes"]:
        """Lay out a chain's own log-probabilities."""
        index = np.maximum(self.chain_edges, 0) * log_moves.shape[1] + self.chain_states
        moves = _take(log_moves.ravel(), index)
        return moves if (self.chain_edges >= 0).all() else jnp.where(self.chain_edges >= 0, moves, -jnp.inf)

    def start(self, log_initial: Float[Array, " chain_states"]) -> Float[Array, " nodes"]:
        start = _take(log_initial, self.chain_states)
        return start if self.starts.all() else jnp.where(self.starts, start, -jnp.inf)

    def at_first_node(self, dtype: np.dtype) -> Float[Array, " nodes"]:
        """The log-probabilities of being certainly at node 0, where series that lie end to end begin and idle."""
        return jnp.asarray(np.where(np.arange(self.num_nodes) == 0, 0, -np.inf), dtype)


def _take(values: Array, index: np.ndarray) -> Array:
    shape = index.shape + values.shape[1:]
    if len(values) == 1:
        return jnp.broadcast_to(values[0], shape)
    if np.array_equal(index.ravel(), np.arange(len(values))):
        return values.reshape(shape)
    if np.array_equal(index.ravel(), np.arange(index.size) % len(values)) and not index.size % len(values):
        return jnp.broadcast_to(values, (index.size // len(values), *values.shape)).reshape(shape)
    return values[index.astype(np.int32)]


def dense_sources(num_states: int) -> Int[np.ndarray, "states states"]:
    return np.repeat(np.arange(num_states)[:, None], num_states, axis=1)


def build_trellis(sources: Int[np.ndarray, "edges states"], num_labels: int, depth: int = 1) -> Trellis:
    """The trellis of a chain, whose nodes tell the last `depth` labels apart. A source of -1 is no edge."""
    return _build(sources.astype(np.int32).tobytes(), sources.shape[1], num_labels, depth)


# Cached, so that equal trellises are one object, which `jit` can compare by identity.
@functools.cache
def _build(packed: bytes, num_states: int, num_labels: int, depth: int) -> Trellis:
    sources = np.frombuffer(packed, np.int32).reshape(-1, num_states)
    history, state = np.divmod(np.arange(num_labels ** (depth - 1) * num_states), num_states)
    if depth == 1:
        edges = np.where(sources >= 0, np.arange(len(sources))[:, None], -1)
        labels = np.stack(np.broadcast_arrays(sources, state)) % num_labels
        return _frozen(np.maximum(sources, 0), labels, state, edges, starts=np.ones(num_states, bool))

    # An edge pairs the label that is forgotten with a chain edge out of the last label that is remembered.
    fits = (sources[:, state] >= 0) & (sources[:, state] % num_labels == history % num_labels)
    order = np.argsort(~fits, axis=0, kind="stable")[: fits.sum(0).max()]
    edges = np.tile(np.where(np.take_along_axis(fits, order, 0), order, -1), (num_labels, 1))
    forgotten = np.repeat(np.arange(num_labels), len(order))[:, None]
    earlier = (forgotten * num_labels ** (depth - 1) + history) // num_labels
    remembered = np.unravel_index(history, (num_labels,) * (depth - 1))
    labels = np.stack(np.broadcast_arrays(forgotten, *remembered, state % num_labels))
    sources = earlier * num_states + np.maximum(sources[edges, state], 0)
    return _frozen(sources, labels, state, edges, starts=history == 0)


def _frozen(*indices: np.ndarray, starts: np.ndarray) -> Trellis:
    # 32 bits mean the same to JAX whether or not its 64-bit mode is switched on later.
    sources, labels, states, edges = (index.astype(np.int32) for index in indices)
    return Trellis(sources, labels, states, edges, starts)


SINGLE_PATH = build_trellis(dense_sources(1), 1)
