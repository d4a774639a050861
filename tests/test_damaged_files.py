"""A damaged or hand-made file is refused by name, and neither loads in part nor takes much more than `max_bytes`."""

import functools
import json
import operator
import tracemalloc
import zipfile
from pathlib import Path

import builders
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jswitch as js
from jswitch.distributions import Draws, Switching

SAVED = Path(__file__).parent / "saved"
MODEL, FIT, DRAWS = "regressors", "results/fit_with_maxima", "results/draws"
MAX_BYTES, MOST_TAKEN = 10**6, 10**7
HUGE = 10**7
ARRAY = {"kind": "array", "dtype": "float64"}


@pytest.fixture(autouse=True, scope="module")
def imports_are_not_measured():
    js.load(SAVED / f"{DRAWS}.npz")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "damaged.npz"


def read(path):
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("__header__").item()), arrays


def kept(name):
    """These files have no manifest."""
    return read(SAVED / f"{name}.npz")


def write(path, header, arrays):
    text = header if isinstance(header, str) else json.dumps(header)
    np.savez(path, __header__=np.array(text.encode()), **{n: a for n, a in arrays.items() if a is not None})


def refusal(path, max_bytes=MAX_BYTES):
    """The message, or `None` if the file loads."""
    tracemalloc.start()
    try:
        js.load(path, max_bytes=max_bytes)
    except ValueError as error:
        assert path.name in str(error)
        return str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < MOST_TAKEN
    return None


def content(path):
    """All that loading finds, as the bytes of a new file."""
    js.save(copy := path.with_name("copy.npz"), js.load(path))
    return copy.read_bytes()


def assert_refused_or_whole(path, name, choose_bits):
    path.write_bytes(whole := (SAVED / f"{name}.npz").read_bytes())
    expected = content(path)
    for bit in choose_bits(whole):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            js.load(path)
        except ValueError as error:
            assert path.name in str(error)
        else:
            assert content(path) == expected, bit


@pytest.mark.parametrize("name", [MODEL, FIT, DRAWS])
def test_a_flipped_bit_is_refused_or_harmless(path, name):
    assert_refused_or_whole(path, name, lambda whole: np.random.default_rng(0).integers(8 * len(whole), size=40))


@pytest.mark.slow
@pytest.mark.parametrize("name", [MODEL, FIT, DRAWS])
def test_a_flipped_bit_in_the_directory_is_refused_or_harmless(path, name):
    assert_refused_or_whole(path, name, lambda whole: range(8 * whole.index(b"PK\1\2"), 8 * len(whole), 7))


def test_members_that_the_directory_hides_are_missed(path):
    whole = bytearray((SAVED / f"{DRAWS}.npz").read_bytes())
    whole[whole.rindex(b"draws:statistics:energy") - 13] ^= 128  # the high byte of the length of its comment
    path.write_bytes(whole)
    assert "lists 11 of 13 members" in refusal(path)


def test_a_member_that_is_there_twice_is_refused(path):
    path.write_bytes((SAVED / f"{MODEL}.npz").read_bytes())
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("mean", archive.read("mean.npy"))
    assert "one name" in refusal(path)


def changes_to(name, array):
    yield from ({name: other} for other in (None, array[None, None, None], array.astype(complex)))
    yield {f"{name}_too": array}


def own_draws():
    model = builders.autoregression(order=0, inputs=1)

    def program():
        inputs = numpyro.sample("scale", dist.LogNormal()) * builders.noise(5)
        numpyro.sample("y", Switching(model, 5, inputs=inputs, lengths=4), obs=builders.noise(5))

    return Draws(program, {"scale": np.array([0.5, 2.0])})


def guess():
    return js.SwitchingAutoregression.from_data(builders.noise(30), 2, chain=builders.markov())


@pytest.mark.parametrize(
    "make", [lambda: js.load(SAVED / f"{FIT}.npz"), lambda: js.load(SAVED / "results/fit.npz"), own_draws, guess]
)
def test_a_new_file_needs_exactly_its_members(path, make):
    js.save(path, make())
    header, arrays = read(path)
    assert refusal(path) is None
    for name, array in arrays.items():
        for change in changes_to(name, array):
            write(path, header, arrays | change)
            with pytest.raises(ValueError, match=name):
                js.load(path)


@pytest.mark.parametrize("name", [MODEL, "results/fit", FIT])
def test_without_a_manifest_the_model_tells_the_members(path, name):
    header, arrays = kept(name)
    for member, array in arrays.items():
        for change in changes_to(member, array):
            if ":tied:" in member and change.get(member, array) is None:
                continue  # nothing else in the file tells of a tie
            write(path, header, arrays | change)
            with pytest.raises(ValueError, match=path.name):
                js.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"draws:parameters:mean": None},
        {"draws:parameters:mean": np.zeros((2, 20, 3, 1))},
        {"draws:parameters:mean": np.zeros((2, 20, 2, 1), complex)},
        {"draws:statistics:energy": np.zeros((2, 19))},
        {"draws:varying:model.trend": np.zeros(40)},
        {"draws:unlearned:mean": np.zeros(7, bool)},
        {"draws:y": np.zeros((59, 1))},
        {"draws:y": np.zeros((60, 2))},
        {"draws:counted": np.ones(())},
    ],
)
def test_without_a_manifest_draws_must_agree_with_their_model(path, change):
    header, arrays = kept(DRAWS)
    write(path, header, arrays | change)
    assert refusal(path)


def with_entry(header, keys, value):
    header = json.loads(json.dumps(header))
    functools.reduce(operator.getitem, keys[:-1], header)[keys[-1]] = value
    return header


@pytest.mark.parametrize(
    ("name", "keys", "value"),
    [
        *((MODEL, "model arguments mean dtype", dtype) for dtype in (f"({HUGE},)f8", f"U{HUGE}", "f8,f8", "c16", "O")),
        (MODEL, "batch_shape", [HUGE]),
        (MODEL, "anchors", {"trend": [True]}),
        (MODEL, "guess", {"options": {"trend": {"kind": "value", "value": 1}}, "data": ["y"]}),
        (MODEL, "model arguments input_weights", {"kind": "value", "value": None}),
        (FIT, "fit maxima", []),
        (FIT, "fit converged", "no"),
        (FIT, "fit marks observed intercept", [""]),
        (DRAWS, "draws shape", [2, HUGE]),
        (DRAWS, "draws shape", [1, 40]),
        (DRAWS, "draws batch_shape", [HUGE]),
        (DRAWS, "draws batch_shape", [0, HUGE]),
        (DRAWS, "draws times labels", [10**30] * 60),
        (DRAWS, "draws method", {"kind": "value", "value": 1}),
    ],
)
def test_a_header_that_disagrees_with_the_members_is_refused(path, name, keys, value):
    header, arrays = kept(name)
    write(path, with_entry(header, keys.split(), value), arrays)
    assert refusal(path)


def entries(node, keys=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:1]) if isinstance(node, list) else ()
    for key, child in children:
        yield (*keys, key)
        yield from entries(child, (*keys, key))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hidden_markov", "long_memory", "observed", FIT, DRAWS])
def test_no_entry_of_the_header_allocates_or_raises_another_error(path, name):
    header, arrays = kept(name)
    js.load(SAVED / f"{name}.npz")  # so that compiling is not measured
    for keys in entries(header):
        for value in (None, HUGE, [HUGE], 10**30):
            write(path, with_entry(header, keys, value), arrays)
            refusal(path)


@pytest.mark.parametrize(("text", "cause"), [("[" * 9000, "damaged"), ("[" + "[]," * 300_000 + "0]", "too large")])
def test_a_header_that_is_costly_to_parse_is_refused(path, text, cause):
    write(path, text, {})
    assert cause in refusal(path)


def test_the_axes_of_an_empty_array_count(path):
    header, arrays = kept(MODEL)
    write(path, header, arrays | {"input_weights": np.zeros((0, 10 * HUGE))})
    assert "empty arrays" in refusal(path, max_bytes=2**30)


def test_small_tables_that_join_into_a_vast_one_are_refused(path):
    header, arrays = kept(DRAWS)
    chain = {"kind": "object", "class": "AuxiliaryChain"}
    header["model"]["arguments"]["chain"] = chain | {"arguments": {"transition": ARRAY, "auxiliary_transition": ARRAY}}
    tables = {"transition": np.full((100, 16, 16), 1 / 16), "auxiliary_transition": np.full((100, 100), 1 / 100)}
    write(path, header, arrays | {f"chain.{name}": table for name, table in tables.items()})
    assert "too large: the moves of its chain" in refusal(path)


def test_a_batch_does_not_repeat_what_the_header_spells_out(path):
    js.save(path, jax.vmap(lambda mean: builders.autoregression(order=0).replace(intercept=mean))(np.ones((900, 1))))
    header, arrays = read(path)
    del header["members"]
    header["model"]["arguments"]["input_weights"] = {"kind": "value", "value": [[0.0] * 3000]}
    write(path, header, arrays)
    assert "too large: its model" in refusal(path)


def test_a_batch_may_have_dozens_of_axes(path):
    header, arrays = kept("autoregression")
    batch = (1,) * 24
    write(path, header | {"batch_shape": batch}, {name: a.reshape(batch + a.shape) for name, a in arrays.items()})
    assert js.load(path).batch_shape == batch
