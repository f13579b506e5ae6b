"""Traces as a differentiable function of PyTorch tensors. Nothing else here needs PyTorch."""

from functools import reduce
from typing import Any

import lrnn_fenics

lrnn_fenics.require_dolfinx()
try:
    import torch
except ImportError as error:
    raise ImportError(
        "lrnn_fenics.torch needs PyTorch; run: pip install torch (the [torch] extra)"
    ) from error

from lrnn_fenics.errors import InputError  # noqa: E402
from lrnn_fenics.inversion.simulation import Simulation  # noqa: E402

__all__ = ["traces"]


def traces(simulation: Simulation, **parameters: Any) -> torch.Tensor:
    """The traces, (shots, times, receivers), with these parameters in place of the problem's.

    The solve is in double precision on the CPU. The result has the tensors' common floating type
    and the first one's device. It can be differentiated once. Collective, and so is `backward`:
    every rank must give the same tensors and compute the same loss.

    Args:
        parameters: Tensors or arrays, named and shaped as for `Simulation.run`.
    """
    if not isinstance(simulation, Simulation):
        raise InputError(
            f"traces takes a Simulation, and not a {type(simulation).__name__}; make one with "
            "Simulation(problem, shots)"
        )
    given = [value for value in parameters.values() if isinstance(value, torch.Tensor)]
    if any(tensor.is_complex() for tensor in given):
        raise InputError("a parameter has complex values; give real ones")
    types = [tensor.dtype for tensor in given if tensor.is_floating_point()] or [torch.float64]
    tensors = [
        torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in parameters.values()
    ]
    exact = _Traces.apply(simulation, tuple(parameters), *tensors)
    device = given[0].device if given else "cpu"
    result = exact.to(device, reduce(torch.promote_types, types))
    peak = float(exact.detach().abs().max())
    limits = torch.finfo(result.dtype)
    if peak and not limits.tiny <= peak <= limits.max:
        raise InputError(
            f"the traces reach {peak:.1e}, which {result.dtype} cannot hold; use a wider type, or "
            "scale the sources' amplitude"
        )
    return result


class _Traces(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, simulation: Simulation, names: tuple[str, ...], *tensors: torch.Tensor
    ) -> torch.Tensor:
        arrays = {name: t.numpy(force=True) for name, t in zip(names, tensors, strict=True)}
        context.recording = simulation.run(**arrays)
        context.shapes = {name: array.shape for name, array in arrays.items()}
        # A copy, since the simulation may give the same recording again.
        return torch.tensor(context.recording.traces)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, by_traces: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        shapes = context.shapes
        needs = context.needs_input_grad[2:]
        names = [name for name, is_needed in zip(shapes, needs, strict=True) if is_needed]
        found = context.recording.gradient(by_traces.numpy(force=True), *names)
        gradients = {name: torch.tensor(found[name]).reshape(shapes[name]) for name in names}
        return None, None, *map(gradients.get, shapes)
