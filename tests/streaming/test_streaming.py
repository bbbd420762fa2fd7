import dataclasses

import jax
import numpy as np
import pytest

import kcmc_jax as kcmc
from kcmc_jax.streaming import source
from kcmc_jax.support import progress
from tests.designs import arrays
from tests.oracle import primal
from tests.properties import bound_at, estimate

N = 1000


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    """Make a thousand rows a long stream: 16 chunks, and twice the size of the sample."""
    monkeypatch.setattr(source, "CHUNK_ENTRIES", 1)


def batches(data, size=90):
    return [{name: x[i : i + size] for name, x in data.items()} for i in range(0, N, size)]


def assert_tight_and_certified(solution, data, model):
    problem, sign = kcmc.Problem(**data), 1 if solution.side == "lower" else -1
    exact = primal(problem, model, solution.side)
    assert solution.converged
    assert -1e-7 <= sign * (exact - solution.value) <= solution.gap + 1e-7
    assert solution.gap <= 1e-2 * abs(estimate(problem) - exact)
    signed = dataclasses.replace(problem, outcome=sign * problem.outcome)
    assert sign * solution.value == pytest.approx(bound_at(solution.theta, signed, model))


@pytest.mark.parametrize("model", [kcmc.Tan(2), kcmc.Hellinger(0.05)], ids=repr)
@pytest.mark.parametrize(("design", "side"), [("plain", "lower"), ("heavy tails", "upper")])
def test_a_stream_sorted_by_outcome_gives_the_bound(design, side, model):
    data = arrays(design, n=N)
    data["sample_weight"] = np.linspace(0.5, 2, N)
    data = {name: x[np.argsort(data["outcome"])] for name, x in data.items()}
    solution = kcmc.streaming_bound(lambda: iter(batches(data)), model, side=side)
    assert_tight_and_certified(solution, data, model)


def test_inference_on_a_streamed_solution_says_what_to_do_instead():
    data, model = arrays(n=N), kcmc.Tan(2)
    problem, solution = kcmc.Problem(**data), kcmc.streaming_bound(batches(data), model)
    with pytest.raises(ValueError, match=r"`infer` needs.*`streaming_bound`.*`lower_bound`"):
        kcmc.infer(problem, model, solution)
    with pytest.raises(ValueError, match="`weight_diagnostics` needs"):
        kcmc.weight_diagnostics(problem, solution)


def test_rare_and_dependent_columns_and_rows_of_no_weight():
    data = arrays(n=N)
    data["basis"][:, 5] = np.isin(np.arange(N), [500, 700])
    data["basis"][:, 6] = 1e9 * data["basis"][:, 1]
    data["sample_weight"][90:185] = 0
    empty = {name: x[:0] for name, x in data.items()}
    solution = kcmc.streaming_bound([empty, *batches(data)], kcmc.Tan(2))
    data["basis"][:, 6] /= 1e9  # HiGHS cannot take that scale.
    eta = solution.theta.eta * [1, 1, 1, 1, 1, 1, 1e9]
    solution = dataclasses.replace(solution, theta=kcmc.Theta(eta, 0.0))
    assert_tight_and_certified(solution, data, kcmc.Tan(2))


def test_no_confounding_gives_the_estimate():
    solution = kcmc.streaming_bound(arrays(n=N), kcmc.Tan(1))
    assert solution.converged
    assert solution.value == pytest.approx(estimate(kcmc.Problem(**arrays(n=N))), abs=1e-12)


def test_memory_mapped_arrays_in_a_float32_session(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    data = arrays(n=N)
    for name, array in data.items():
        np.save(tmp_path / name, array)
    mapped = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in data}
    with jax.enable_x64(False):
        solution = kcmc.streaming_bound(mapped, kcmc.Tan(2))
        assert jax.numpy.ones(1).dtype == np.float32
    assert solution.value.dtype == np.float64
    assert_tight_and_certified(solution, data, kcmc.Tan(2))
    assert "Streaming" in capsys.readouterr().err


def test_problems_in_a_new_order_on_each_pass():
    data, rng, precisions = arrays(n=N), np.random.default_rng(0), set()
    data = {name: x.astype(np.float32).astype(float) for name, x in data.items()}

    def shuffled():
        order = rng.permutation(N)
        for batch in batches({name: x[order] for name, x in data.items()}, 250):
            precisions.add(jax.numpy.result_type(float).name)
            yield kcmc.Problem(**batch)

    with jax.enable_x64(False):
        solution = kcmc.streaming_bound(shuffled, kcmc.Tan(2))
    assert precisions == {"float32"}
    assert_tight_and_certified(solution, data, kcmc.Tan(2))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda b: b | {"outcome": np.full(90, np.nan)}, "`outcome` must be finite"),
        (lambda b: b | {"logging_prob": np.full(90, 1.5)}, "LikelihoodRatio"),
        (lambda b: b | {"outcome": b["outcome"][:5]}, "has 90 rows"),
        (lambda b: b | {"basis": b["basis"][:, :3]}, "3 columns, but had 7"),
        (lambda b: b | {"sample_weight": None}, "every batch or in none"),
        (lambda b: b | {"reward": b["outcome"]}, "reward"),
        (lambda b: None, "must be a Problem or a dict"),
    ],
)
def test_a_malformed_batch_is_refused_by_its_number(spoil, cause):
    given = batches(arrays(n=N))
    given[3] = spoil(given[3])
    with pytest.raises(ValueError, match=f"Batch 3 .*{cause}"):
        kcmc.streaming_bound(given, kcmc.Tan(2))


def test_a_source_that_cannot_be_read_twice_is_refused():
    once, seeds = iter(batches(arrays(n=N))), iter(range(9))
    with pytest.raises(TypeError, match="pass its function"):
        kcmc.streaming_bound(once, kcmc.Tan(2))
    for changing in (lambda: once, lambda: batches(arrays(seed=next(seeds), n=N))):
        with pytest.raises(ValueError, match="the same rows each time"):
            kcmc.streaming_bound(changing, kcmc.Tan(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": []}, "no row"),
        ({"source": arrays() | {"outcome": np.ones(5)}}, "all of one length"),
        ({"model": kcmc.Tan([2, 3])}, "single numbers"),
        ({"model": kcmc.Box(np.zeros(120), 2)}, "single numbers"),
        ({"side": "both"}, "`side`"),
        ({"solver": kcmc.Newton()}, "`solver`"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kcmc.streaming_bound(**{"source": arrays(), "model": kcmc.Tan(2)} | arguments)
