"""Batches spread over two CPU devices, and programs lowered for accelerators.

The number of devices is fixed when JAX starts, so the sharded solves run in a new process.
"""

import concurrent.futures
import multiprocessing
import re

import jax
import numpy as np
import pytest
from jax.extend.mlir import ir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from oracle import assert_trees_close, check_each
from problems import infeasible, regular, stacked

from benchmarks import workloads
from jaxipm import LP, QP, barrier_minimize, methods, solve, stepping
from jaxipm._xla import empty

COLLECTIVES = r"\b(all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\("


def problems():
    rng = np.random.default_rng(0)
    good = [regular(rng) for _ in range(10)]
    return [infeasible(good[0]), *good[1:]]


@jax.vmap
def gradients_and_solutions(p):
    def loss(p):
        solution = solve(LP(**p))
        return solution.fun + solution.x[0], solution

    return jax.grad(loss, has_aux=True)(p)


def use_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)


def run_sharded(how):
    """The results, the shape of each device's `x`, and the compiled program."""
    kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
    mesh, spec = jax.make_mesh((2,), ("batch",), (kind,)), PartitionSpec("batch")
    batch = jax.device_put(stacked(problems()), NamedSharding(mesh, spec))
    function = gradients_and_solutions
    if how == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
    compiled = jax.jit(function).lower(batch).compile()
    results = compiled(batch)
    shapes = [shard.data.shape for shard in results[1].x.addressable_shards]
    return jax.device_get(results), shapes, compiled.as_text()


def run_barrier_minimize():
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Auto,))
    slopes = jax.device_put(np.arange(1.0, 5.0), NamedSharding(mesh, PartitionSpec("batch")))

    def least(a):
        return barrier_minimize(
            lambda x: a * x[0], np.zeros(1), inequalities=lambda x: x**2 - 1
        ).fun

    compiled = jax.jit(jax.vmap(least)).lower(slopes).compile()
    return np.asarray(compiled(slopes)), compiled.as_text()


def run_a_sum():
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Auto,))
    numbers = jax.device_put(np.ones(2), NamedSharding(mesh, PartitionSpec("batch")))
    return jax.jit(jax.numpy.sum).lower(numbers).compile().as_text()


@pytest.fixture(scope="module")
def two_devices():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, use_two_devices) as process:
        yield lambda *call: process.submit(*call).result()


@pytest.fixture(scope="module")
def on_one_device():
    results = jax.jit(gradients_and_solutions)(stacked(problems()))
    check_each(problems(), results[1])
    return results


@pytest.mark.parametrize("how", ["auto", "explicit", "shard_map"])
@pytest.mark.slow
def test_a_sharded_batch_is_solved_where_it_lies(how, two_devices, on_one_device):
    results, shapes, program = two_devices(run_sharded, how)
    assert_trees_close(results, on_one_device, 1e-9)
    assert shapes == [(5, 6), (5, 6)]
    assert " while(" in program and not re.findall(COLLECTIVES, program)


@pytest.mark.slow
def test_barrier_minimize_keeps_the_sharding_too(two_devices):
    values, program = two_devices(run_barrier_minimize)
    np.testing.assert_allclose(values, [-1, -2, -3, -4], 1e-6)
    assert not re.findall(COLLECTIVES, program)


@pytest.mark.slow
def test_collectives_would_be_noticed(two_devices):
    assert re.findall(COLLECTIVES, two_devices(run_a_sum)) == ["all-reduce"]


@pytest.mark.parametrize(
    ("platform", "options"),
    [
        ("cuda", {}),
        pytest.param("cuda", {"precision": "float32"}, marks=pytest.mark.slow),
        ("tpu", {"smoothing": 0.1}),
        pytest.param("cuda", {"vertex": True}, marks=pytest.mark.slow),
        pytest.param("tpu", {"vertex": True}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "batch",
    [workloads.dense(batch=4, n=20, m=10), workloads.battery(batch=4, steps=300)],
    ids=["dense", "sparse"],
)
def test_solve_and_gradient_lower_for_accelerators(batch, options, platform, float32):
    def loss(own):
        solution = solve(LP(**batch.shared, **own), **options)
        return solution.fun + solution.x[0]

    function = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    program = jax.export.export(function, platforms=[platform])(batch.batched).mlir_module()
    calls = re.findall(r"stablehlo.custom_call @(\w+)", program)
    assert all(call.startswith(("cusolver_", "cu_", "cublas_")) for call in calls), calls
    assert not re.search(r"stablehlo.(send|recv|infeed|outfeed)|xla_cpu", program)
    assert not re.search(r"optimization_barrier|inlineable", program)
    products = re.findall(r"stablehlo.dot_general .*", program)
    assert products or "A_eq" in batch.shared  # The sparse back end may need none.
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert ("f64>" in program) == (platform == "cuda" and "precision" not in options)


def exported_projection(*platforms):
    function = jax.jit(jax.grad(lambda p: solve(QP(np.ones(3, "f"), -p)).x[0]))
    return jax.export.export(function, platforms=platforms)(np.ones(3, "f")).mlir_module()


def test_only_platforms_known_to_have_float64_get_it(float32):
    assert "f64>" not in exported_projection("mps", "METAL", "metal", "mlx", "tpu")


def test_each_platform_of_one_program_has_its_own_precision(float32):
    roots = set(re.findall(r"stablehlo.r?sqrt .*(f32|f64)>", exported_projection("cuda", "mps")))
    assert roots == {"f32", "f64"}


@pytest.mark.parametrize("how", ["auto", "gradient inside", "gradient outside"])
def test_no_shard_map_reads_an_empty_array(how, monkeypatch):
    """The smoke test compiles such programs with the JAX that would crash."""
    monkeypatch.setattr(empty, "CRASHES", True)
    mesh, spec = AbstractMesh((2,), ("batch",), (AxisType.Auto,)), PartitionSpec("batch")

    def project(points):
        return jax.vmap(lambda p: solve(QP(np.ones(3), -p)).x)(points)

    def shared_out(function):
        return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)

    def gradient(function):
        return jax.grad(lambda points: function(points).sum())

    function = {
        "auto": gradient(project),
        "gradient inside": shared_out(gradient(project)),
        "gradient outside": gradient(shared_out(project)),
    }[how]
    points = jax.ShapeDtypeStruct((4, 3), np.float64, sharding=NamedSharding(mesh, spec))
    program = jax.jit(function).trace(points).lower(lowering_platforms=("cpu",))
    shapes = []

    def visit(operation):
        if operation.name == "sdy.manual_computation":
            shapes.extend(
                a.type.shape for a in operation.regions[0].blocks[0].arguments if any(a.uses)
            )
        return ir.WalkResult.ADVANCE

    program.compiler_ir().operation.walk(visit)
    assert [2, 3] in shapes and not any(0 in shape for shape in shapes)


def test_a_shared_dense_matrix_is_not_copied_for_every_member():
    w = workloads.dense(batch=1, n=400, m=200).member(0)
    function = jax.jit(jax.vmap(lambda c: solve(LP(**w | {"c": c})).x))
    costs = jax.ShapeDtypeStruct((4096, 400), np.float64)
    program = jax.export.export(function, platforms=["tpu"])(costs).mlir_module()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f64>", program))
    assert max(np.prod([int(k) for k in s.split("x")[:-1]]) for s in shapes) == 4096 * 200 * 200
    assert "bitcast_convert" not in program


def test_stepping_follows_the_default_device(monkeypatch):
    def program():
        step = methods.PredictorCorrector().step
        return str(jax.make_jaxpr(lambda: step(form, state))())

    form = stepping.prepare(LP(**problems()[1]))
    state = methods.PredictorCorrector().init(form, None)
    assert "optimization_barrier" in program()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "optimization_barrier" not in program()
