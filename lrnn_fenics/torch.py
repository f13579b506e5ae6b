"""Traces as a differentiable function of PyTorch tensors. Nothing else here needs PyTorch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

import lrnn_fenics

lrnn_fenics.require_dolfinx()
try:
    import torch
except ImportError as error:
    raise ImportError(
        "lrnn_fenics.torch needs PyTorch; run: pip install torch (the [torch] extra)"
    ) from error

from lrnn_fenics.errors import InputError  # noqa: E402
from lrnn_fenics.inversion.jacobian import Jacobian  # noqa: E402
from lrnn_fenics.inversion.simulation import Simulation  # noqa: E402
from lrnn_fenics.linalg.arrays import Floats  # noqa: E402

__all__ = ["traces"]

_HIGHEST_ORDER = 2


def traces(simulation: Simulation, **parameters: Any) -> torch.Tensor:
    """The traces, (shots, times, receivers), with these parameters in place of the problem's.

    The solve is in double precision on the CPU. The result has the tensors' common floating type
    and the first one's device. It can be differentiated twice, in either mode; a third time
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
    tensors = {
        name: torch.as_tensor(value, dtype=torch.float64, device="cpu")
        for name, value in parameters.items()
    }
    shapes = {name: tensors[name].shape for name in tensors if torch.is_tensor(parameters[name])}
    fixed = {name: value for name, value in parameters.items() if name not in shapes}
    point = torch.cat([torch.zeros(0).double(), *(tensors[name].reshape(-1) for name in shapes)])
    result_type = reduce(torch.promote_types, types)
    exact = _derivative(_Run(simulation, shapes, fixed, result_type), None, point)
    device = given[0].device if given else "cpu"
    return exact.to(device, result_type)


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


@dataclass
class _Run:
    """The traces as a function of one vector: the tensors that were given, flattened and joined."""

    simulation: Simulation
    shapes: dict[str, torch.Size]
    fixed: dict[str, Any]
    result_type: torch.dtype
    jacobians: dict[bytes, Jacobian] = field(default_factory=dict)

    def derivative(self, point: Floats, by_traces: Floats | None, changes: list[Floats]) -> Floats:
        """That of the traces along all the changes; or with `by_traces`, its gradient."""
        if not self.shapes:
            return self._checked(self.simulation.run(**self.fixed).traces)
        jacobian = self._jacobian(point)
        if by_traces is not None:
            if changes:
                return jacobian.curvature(by_traces, *changes)
            return jacobian.rmatvec(by_traces.ravel())
        traces = jacobian.recording.traces
        if not changes:
            return self._checked(traces.copy())
        product = jacobian.matvec if len(changes) == 1 else jacobian._second_born
        return product(*changes).reshape(traces.shape)

    def _jacobian(self, point: Floats) -> Jacobian:
        """There are several points only under `vmap`."""
        key = point.tobytes()
        if key not in self.jacobians:
            parts = np.split(point, np.cumsum([shape.numel() for shape in self.shapes.values()]))
            given = zip(self.shapes.items(), parts, strict=False)
            at = self.fixed | {name: part.reshape(shape) for (name, shape), part in given}
            # A graph may hold many runs, so none keeps its factors.
            self.jacobians[key] = Jacobian(self.simulation, *self.shapes, at=at, memory=0)
        return self.jacobians[key]

    def _checked(self, traces: Floats) -> Floats:
        peak = np.abs(traces).max()
        limits = torch.finfo(self.result_type)
        if peak and not limits.tiny <= peak <= limits.max:
            raise InputError(
                f"the traces reach {peak:.1e}, which {self.result_type} cannot hold; use a wider "
                "type, or scale the sources' amplitude"
            )
        return traces


def _derivative(
    run: _Run, by_traces: torch.Tensor | None, point: torch.Tensor, *changes: torch.Tensor
) -> torch.Tensor:
    if _order(by_traces, changes) == _HIGHEST_ORDER:
        point = _NoFurther.apply(point)
    return _Derivative.apply(run, by_traces, point, *changes)


def _order(by_traces: torch.Tensor | None, changes: Sequence[torch.Tensor]) -> int:
    return len(changes) + (by_traces is not None)


class _Derivative(torch.autograd.Function):
    """`_Run.derivative`. It is linear in `by_traces` and in each change, and symmetric in those.

    So each of its own derivatives is another of its kind.
    """

    @staticmethod
    def forward(
        run: _Run, by_traces: torch.Tensor | None, point: torch.Tensor, *changes: torch.Tensor
    ) -> torch.Tensor:
        weights = None if by_traces is None else by_traces.numpy(force=True)
        arrays = [change.numpy(force=True) for change in changes]
        return torch.from_numpy(run.derivative(point.numpy(force=True), weights, arrays))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        context.run = inputs[0]
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(context: Any, by_output: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        run = context.run
        by_traces, point, *changes = context.saved_tensors
        _, *needed = context.needs_input_grad
        may_rise = _order(by_traces, changes) < _HIGHEST_ORDER
        found: list[torch.Tensor | None] = [None] * len(needed)
        # The output's weights fill the place that it left open.
        weights, filled = (
            (by_output, changes) if by_traces is None else (by_traces, [*changes, by_output])
        )
        if needed[0]:
            found[0] = _derivative(run, None, point, *filled)
        if needed[1] and may_rise:
            found[1] = _derivative(run, weights, point, *filled)
        for index in range(len(changes)):
            if needed[2 + index]:
                others = filled[:index] + filled[index + 1 :]
                found[2 + index] = _derivative(run, weights, point, *others)
        return None, *found

    @staticmethod
    def jvp(context: Any, _: None, *tangents: torch.Tensor | None) -> torch.Tensor:
        run = context.run
        by_traces, point, *changes = context.saved_tensors
        parts = []
        if by_traces is not None and tangents[0] is not None:
            parts.append(_derivative(run, tangents[0], point, *changes))
        if tangents[1] is not None and _order(by_traces, changes) < _HIGHEST_ORDER:
            parts.append(_derivative(run, by_traces, point, *changes, tangents[1]))
        for index, tangent in enumerate(tangents[2:]):
            if tangent is not None:
                others = changes[:index] + changes[index + 1 :]
                parts.append(_derivative(run, by_traces, point, *others, tangent))
        return reduce(torch.add, parts)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        def picked(index: int) -> list[Any]:
            pairs = zip(inputs, axes, strict=True)
            return [each if axis is None else each.select(axis, index) for each, axis in pairs]

        return torch.stack([_derivative(*picked(index)) for index in range(info.batch_size)]), 0


class _NoFurther(torch.autograd.Function):
    """The identity. A third derivative passes through it, and so raises where it would be 0."""

    generate_vmap_rule = True

    @staticmethod
    def forward(point: torch.Tensor) -> torch.Tensor:
        return point.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[torch.Tensor], output: torch.Tensor) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(context: Any, *derivatives: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError(
            "the traces have no third derivatives; take a central difference of a second one"
        )

    jvp = backward
