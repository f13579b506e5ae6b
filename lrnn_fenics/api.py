"""The public names that need DOLFINx. Import them from `lrnn_fenics`."""

# ruff: noqa: F401

from lrnn_fenics.case.inversion import load_inversion
from lrnn_fenics.case.load import Case, load_case
from lrnn_fenics.case.observed import read_observed
from lrnn_fenics.geometry.surface import below_surface
from lrnn_fenics.inversion.imaging import Image, image
from lrnn_fenics.inversion.invert import Inverted, invert
from lrnn_fenics.inversion.jacobian import Jacobian
from lrnn_fenics.inversion.misfit import misfit
from lrnn_fenics.inversion.observed import Observed
from lrnn_fenics.inversion.recording import Recording
from lrnn_fenics.inversion.settings import Inversion
from lrnn_fenics.inversion.simulation import Simulation
from lrnn_fenics.methods.automatic import Automatic
from lrnn_fenics.methods.causal.method import Causal
from lrnn_fenics.methods.harmonic.method import Harmonic
from lrnn_fenics.methods.published.c0 import C0DG
from lrnn_fenics.methods.published.c1 import C1DG
from lrnn_fenics.methods.published.dg import DG
from lrnn_fenics.methods.solution import Report, Solution, Traces
from lrnn_fenics.methods.solve import solve, solve_shots
from lrnn_fenics.output.segy import write_segy
from lrnn_fenics.output.storage import load_solution, save_solution
from lrnn_fenics.output.survey import plot_survey
from lrnn_fenics.problem.boundaries import Absorbing, Dirichlet, Neumann, Robin
from lrnn_fenics.problem.grid import Grid
from lrnn_fenics.problem.material import Material
from lrnn_fenics.problem.plane_wave import PlaneWave
from lrnn_fenics.problem.problem import ExactSolution, Problem
from lrnn_fenics.problem.sources import PointSource, Receivers, Ricker, SampledWavelet, shots_at
