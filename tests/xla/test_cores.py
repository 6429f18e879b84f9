"""`use_all_cores` changes a whole process, so each test has its own."""

import os
import subprocess
import sys

import pytest

import jaxipm
from jaxipm._xla import cores

PROGRAM = """
import os, jax, numpy as np, optax, jaxipm
flags = os.environ.get("XLA_FLAGS")
jaxipm.use_all_cores(2)
jaxipm.use_all_cores(2)
jaxipm.use_all_cores()
rng = np.random.default_rng(0)
assert os.environ.get("XLA_FLAGS") == flags

# Code without a solve runs on one device, so callbacks and DLPack work.
plain = jax.jit(lambda a: a @ a)(np.eye(300))
assert len(plain.devices()) == 1 and np.from_dlpack(plain).sum() == 300
assert jax.numpy.from_dlpack(np.ones(3, "f")).sum() == 3
assert jax.pure_callback(np.negative, plain, plain).sum() == -300

def value(c):
    return jaxipm.solve(jaxipm.LP(c, A_eq=np.ones((1, 3)), b_eq=[1.0])).fun

def run(function, *batch):
    c = rng.permuted(np.tile(np.float32([1, 2, 3]), (*batch, 1)), axis=-1)
    lowered = jax.jit(function).lower(c)
    values, xs = lowered.compile()(c)
    np.testing.assert_allclose(values, 1, 1e-4)
    np.testing.assert_allclose(xs, c == 1, atol=1e-4)
    return lowered.as_text(), values

both = jax.value_and_grad(value)
assert run(jax.vmap(both), 256)[1].addressable_shards[0].data.shape == (128,)
assert "tensor<129x" in run(jax.vmap(both), 257)[0]
assert "tensor<3x26x" in run(jax.vmap(jax.vmap(both)), 3, 51)[0]
assert len(run(jax.vmap(both), 8)[1].devices()) == 1
assert len(jax.vmap(value)(rng.random((256, 3))).devices()) == 2
with jax.set_mesh(None):
    assert len(run(jax.vmap(both), 256)[1].devices()) == 1
assert abs(value(np.arange(1.0, 4.0)) - 1) < 1e-4
jax.export.export(jax.jit(jax.vmap(value)))(
    jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 3"), np.float32)
)

# In a program on all devices, one large problem runs on the first, and all get the answer.
A, x = rng.uniform(1, 2, (60, 2000)).astype("f"), rng.uniform(1, 2, 2000).astype("f")
A = jax.device_put(A, jax.NamedSharding(jaxipm._xla.cores.mesh(), jax.P()))
large = jax.jit(lambda A: jaxipm.solve(jaxipm.LP(A.sum(0), A_eq=A, b_eq=A @ x)).fun).lower(A)
assert "all_gather" in large.as_text()
for shard in large.compile()(A).addressable_shards:
    np.testing.assert_allclose(shard.data, (A @ x).sum(), 1e-4)

features, optimizer = rng.uniform(1, 2, (131, 3)), optax.sgd(0.1)

@jax.jit
def step(weights, state):
    loss, slope = jax.value_and_grad(lambda w: jax.vmap(value)(features * w).mean())(weights)
    updates, state = optimizer.update(slope, state)
    return loss, optax.apply_updates(weights, updates)

loss, weights = step(np.ones(3), optimizer.init(np.ones(3)))
np.testing.assert_allclose(loss, features.min(1).mean(), 1e-4)
chosen = features * (features == features.min(1, keepdims=True))
np.testing.assert_allclose(weights, 1 - 0.1 * chosen.mean(0), 1e-3)
"""


@pytest.mark.slow
def test_any_batch_after_one_call():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)


def test_too_late_says_where_to_call_it():
    program = "import jax, jaxipm; jax.numpy.ones(1); jaxipm.use_all_cores(3)"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode and "right after the imports" in ended.stderr


def test_flags_in_a_file_hold_beside_ours(tmp_path):
    flags, dump = tmp_path / "my flags", tmp_path / "my dump"
    flags.write_text(f"\n--xla_disable_hlo_passes=algsimp\n--xla_dump_to='{dump}'\n")
    program = "import jax, jaxipm; jaxipm.use_all_cores(2); jax.jit(jax.numpy.tanh)(1.0)"
    environment = os.environ | {"XLA_FLAGS": str(flags)}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    (options,) = (path.read_text() for path in dump.glob("*tanh.debug_options"))
    assert "algsimp" in options and "cpu-parallel-task-assigner" in options


@pytest.mark.parametrize("setting", ["", " ", "\n\t--xla_dump_to=a", "-x"])
def test_flags_that_name_no_file(setting, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", setting)
    with cores._extended_flags():
        assert os.environ["XLA_FLAGS"].split() == cores.FLAGS.split() + setting.split()
    assert os.environ["XLA_FLAGS"] == setting


def test_a_missing_file_of_flags_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "absent"))
    with pytest.raises(FileNotFoundError, match="(?s)absent.*XLA_FLAGS"), cores._extended_flags():
        pass


@pytest.mark.parametrize("count", [0, -1, 1.5, True, "2"])
def test_a_wrong_count(count):
    with pytest.raises(ValueError, match="count must be"):
        jaxipm.use_all_cores(count)


@pytest.mark.parametrize(
    ("own", "files", "count"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/box", {"pod/cpu.max": "50000 100000", "pod/box/cpu.max": "max 100000"}, 1),
        ("3:cpu:/absent", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_default_count_is_within_the_containers_quota(own, files, count, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert cores._available() == count
