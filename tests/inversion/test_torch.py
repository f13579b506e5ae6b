"""Traces as a function of tensors."""

import subprocess
import sys

import numpy as np
import pytest
from surveys import DEPTHS, START, TRUTH, column, simulation_of
from test_gradients import by_region

import lrnn_fenics as lrnn

torch = pytest.importorskip("torch")


@pytest.mark.slow
def test_gradcheck():
    simulation, names = by_region(), ["speed", "gamma", "eta", "density"]
    start = [torch.tensor(simulation.parameter(name)) for name in (*names, "wavelet")]
    mixing = torch.tensor(np.random.default_rng(0).normal(size=(np.prod(simulation.shape), 3)))

    def traces(rock, wavelet):
        factors = [
            *rock,
            1 + wavelet @ torch.tensor(np.array([simulation.times**k for k in (0, 1)])),
        ]
        given = {n: s * f for n, s, f in zip((*names, "wavelet"), start, factors, strict=True)}
        return lrnn.torch.traces(simulation, **given).reshape(-1) @ mixing

    inputs = [torch.ones(4, 2), torch.zeros(2)]
    inputs = [each.double().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(
        traces, inputs, eps=1e-4, atol=1e-6, rtol=1e-4, nondet_tol=1e-12
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_type_comes_back_and_only_what_is_asked_is_differentiated(dtype):
    simulation = by_region()
    speed = torch.tensor([1.0, 1.5], dtype=dtype, requires_grad=True)
    traces = lrnn.torch.traces(simulation, speed=speed, gamma=torch.tensor([1, 3]), density=[1, 2])
    traces.square().sum().backward()
    recording = simulation.run(speed=[1, 1.5], gamma=[1, 3], density=[1, 2])
    expected, rounding = recording.gradient(2 * recording.traces)["speed"], torch.finfo(dtype).eps
    assert traces.dtype == speed.grad.dtype == dtype
    assert speed.grad.double().numpy() == pytest.approx(expected, rel=10 * rounding)


def test_traces_that_the_type_cannot_hold_are_refused(tmp_path):
    simulation = simulation_of(column(tmp_path, "faint", START, amplitude=1e-12))
    with pytest.raises(lrnn.InputError, match="wider type"):
        lrnn.torch.traces(simulation, speed=torch.tensor(START).half())


def test_a_later_run_does_not_disturb_an_earlier_ones_gradient():
    simulation = by_region()
    speeds = [torch.tensor([1.0, v], requires_grad=True) for v in (1.6, 1.601, 2.5, 1.6)]
    sum(lrnn.torch.traces(simulation, speed=s).square().sum() for s in speeds).backward()
    assert speeds[0].grad.numpy() == pytest.approx(speeds[3].grad.numpy(), rel=1e-4)
    assert speeds[0].grad.numpy() != pytest.approx(speeds[2].grad.numpy(), rel=1e-2)


@pytest.mark.slow
def test_a_network_that_makes_the_rock_learns_from_traces(tmp_path):
    simulation = simulation_of(column(tmp_path, "start", START), "method.tolerance=1e-2")
    observed = lrnn.torch.traces(simulation, speed=TRUTH)
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    torch.nn.init.zeros_(network[2].weight)
    depths, start = torch.tensor(8 * DEPTHS - 4).float()[:, None], torch.tensor(START).float()
    optimiser, losses = torch.optim.Adam(network.parameters(), lr=0.05), []
    for _ in range(20):
        optimiser.zero_grad()
        speed = start + 0.1 * (network(depths)[:, 0] - network[2].bias) * (start > 1)
        loss = (lrnn.torch.traces(simulation, speed=speed) - observed).norm() / observed.norm()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert min(losses) < losses[0] / 2


@pytest.mark.slow
def test_nothing_else_needs_pytorch():
    script = (
        "import sys; sys.modules['torch'] = None\n"
        "from lrnn_fenics import *\n"
        "import lrnn_fenics.cli.inverse, lrnn_fenics as lrnn\n"
        "lrnn.torch"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "line 4" in done.stderr
    assert done.stderr.strip().endswith("pip install torch (the [torch] extra)")


@pytest.fixture(scope="module")
def energy():
    simulation = by_region()
    return lambda values: lrnn.torch.traces(simulation, speed=values).square().sum()


def forward_mode(function, values, change):
    with torch.autograd.forward_ad.dual_level():
        dual = function(torch.autograd.forward_ad.make_dual(values, change))
        return torch.autograd.forward_ad.unpack_dual(dual)


SPEEDS = np.array([1.0, 1.6])
CHANGE = np.array([0.3, -1.0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_first_and_second_derivatives_are_right_in_every_mode(energy):
    speeds, change, step = torch.tensor(SPEEDS), torch.tensor(CHANGE), 1e-4
    here, ahead, behind = (energy(speeds + k * step * change).item() for k in (0, 1, -1))
    functional, func = torch.autograd.functional, torch.func
    slopes = [
        functional.jvp(energy, speeds, change)[1],
        forward_mode(energy, speeds, change)[1],
        func.jvp(energy, (speeds,), (change,))[1],
        func.grad(energy)(speeds) @ change,
        func.jacfwd(energy)(speeds) @ change,
        func.jacrev(energy)(speeds) @ change,
    ]
    assert [each.item() for each in slopes] == pytest.approx(
        [(ahead - behind) / 2 / step] * 6, rel=1e-4
    )
    products = [
        functional.hvp(energy, speeds, change)[1],
        functional.vhp(energy, speeds, change)[1],
        func.jvp(func.grad(energy), (speeds,), (change,))[1],
        func.hessian(energy)(speeds) @ change,
        func.jacrev(func.jacfwd(energy))(speeds) @ change,
    ]
    curvature = (ahead - 2 * here + behind) / step**2
    assert [(each @ change).item() for each in products] == pytest.approx([curvature] * 5, rel=1e-3)
    both = func.vmap(energy)(torch.stack([speeds, speeds + step * change]))
    assert both.tolist() == pytest.approx([here, ahead], rel=1e-9)


def test_a_third_derivative_raises(energy):
    speeds = torch.tensor(SPEEDS, requires_grad=True)
    (first,) = torch.autograd.grad(energy(speeds), speeds, create_graph=True)
    (second,) = torch.autograd.grad(first[0], speeds, create_graph=True)
    with pytest.raises(NotImplementedError, match="no third derivatives"):
        second[0].backward()


def test_tensors_in_a_list_get_their_gradients():
    simulation = by_region()
    lower = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    lrnn.torch.traces(simulation, speed=[1.0, lower]).square().sum().backward()
    recording = simulation.run(speed=[1.0, 1.5])
    assert lower.grad.item() == pytest.approx(recording.gradient(2 * recording.traces)["speed"][1])
