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
from lrnn_fenics.inversion.simulation import Recording, Simulation  # noqa: E402

__all__ = ["traces"]

_ONCE_ONLY = (
    "the traces have no second derivatives and no forward-mode ones; take a central difference of "
    "the traces, or of their gradient"
)


def traces(simulation: Simulation, **parameters: Any) -> torch.Tensor:
    """The traces, (shots, times, receivers), with these parameters in place of the problem's.

    The solve is in double precision on the CPU. The result has the tensors' common floating type
    and the first one's device. It can be differentiated once, in reverse mode; anything more
    raises. Collective, and so is `backward`: every rank must give the same tensors and compute
    the same loss.

    Args:
        parameters: Tensors or arrays, named and shaped as for `Simulation.run`.
    """
    if not isinstance(simulation, Simulation):
        raise InputError(
            f"traces takes a Simulation, and not a {type(simulation).__name__}; make one with "
            "Simulation(problem, shots)"
        )
    parameters = {name: _joined(value) for name, value in parameters.items()}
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


def _joined(value: Any) -> Any:
    """`torch.as_tensor` would cut the tensors in a list off from their gradients."""
    if not isinstance(value, list | tuple):
        return value
    parts = [_joined(part) for part in value]
    first = next((part for part in parts if isinstance(part, torch.Tensor)), None)
    if first is None:
        return value
    like = {"dtype": torch.result_type(first, 1.0), "device": first.device}
    return torch.stack([p if torch.is_tensor(p) else torch.as_tensor(p, **like) for p in parts])


class _Traces(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, simulation: Simulation, names: tuple[str, ...], *tensors: torch.Tensor
    ) -> torch.Tensor:
        arrays = {name: t.numpy(force=True) for name, t in zip(names, tensors, strict=True)}
        context.recording = simulation.run(**arrays)
        context.names = names
        context.tensors = tensors
        return torch.from_numpy(context.recording.traces)

    @staticmethod
    def backward(context: Any, by_traces: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        needs = zip(context.names, context.tensors, context.needs_input_grad[2:], strict=True)
        wanted = {name: tensor for name, tensor, is_needed in needs if is_needed}
        found = _Gradients.apply(context.recording, tuple(wanted), by_traces, *wanted.values())
        gradients = dict(zip(wanted, found, strict=True))
        return None, None, *map(gradients.get, context.names)

    @staticmethod
    def jvp(context: Any, *changes: torch.Tensor | None) -> torch.Tensor:
        raise NotImplementedError(_ONCE_ONLY)


class _Gradients(torch.autograd.Function):
    """It stays in the graph, so that differentiating it raises, and does not give 0."""

    @staticmethod
    def forward(
        context: Any,
        recording: Recording,
        names: tuple[str, ...],
        by_traces: torch.Tensor,
        *tensors: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        found = recording.gradient(by_traces.numpy(force=True), *names)
        pairs = zip(names, tensors, strict=True)
        return tuple(torch.tensor(found[name]).reshape(tensor.shape) for name, tensor in pairs)

    @staticmethod
    def backward(context: Any, *by_gradients: torch.Tensor) -> None:
        raise NotImplementedError(_ONCE_ONLY)
