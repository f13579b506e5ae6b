"""The echoes of sides that let a wave in, where a method has only the first-order condition."""

from dataclasses import replace

import numpy as np

from lrnn_fenics.methods.analysis import Analysis
from lrnn_fenics.methods.base import Attempt, Result

_CAUSE = "absorbing sides with a value echo part of what the rock scatters back to them"
_HARMONIC = "use the harmonic method, which absorbs it"
_LAYERS = (
    "it can be told from the given wave only if those sides show the same flat layers, and the "
    "walls are flat; give the value on one side alone, or a plane wave by name"
)


def with_inflow_echo(attempt: Attempt, analysis: Analysis, has_pml: bool) -> Attempt:
    """The same attempt, with that in its estimates and in those of its refinements. Collective."""
    inflow = analysis.inflow
    if not inflow.echo or (has_pml and inflow.takes_a_pml):
        return attempt
    advice = f"{_CAUSE}; {_HARMONIC if inflow.takes_a_pml else _LAYERS}"
    counted = _counted(attempt, inflow.echo, advice)
    return replace(counted, risks=(*attempt.risks, advice))


def _counted(attempt: Attempt, echo: float, advice: str) -> Attempt:
    def solve() -> Result:
        result = attempt.solve()
        for report in (solution.report for solution in result.solutions):
            if echo > (report.error_estimate or 0.0) or "advice" not in report.diagnostics:
                report.diagnostics["advice"] = advice
            report.error_estimate = float(np.hypot(report.error_estimate or 0.0, echo))
            if report.trace_estimates is not None:
                report.trace_estimates = np.hypot(report.trace_estimates, echo).tolist()

        def refined() -> Attempt | None:
            finer = result.refined() if result.error > echo else None
            return finer and _counted(finer, echo, advice)

        return replace(result, refined=refined)

    cheaper = attempt.cheaper
    return replace(
        attempt, solve=solve, cheaper=cheaper and (lambda: _counted(cheaper(), echo, advice))
    )
