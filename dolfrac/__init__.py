"""Time-fractional diffusion on FEniCSx, for data as rough as a Dirac measure.

The public interface is the names in `__all__`, here and in `dolfrac.verification`.
"""

from dolfrac import stack as _stack  # noqa: F401 - must come first
from dolfrac import verification
from dolfrac.algebra.factor_cache import free_factors
from dolfrac.driver import solve
from dolfrac.errors import ConvergenceError
from dolfrac.frequency import frequency_response
from dolfrac.inverse.experiment import Experiment
from dolfrac.inverse.fit import fit
from dolfrac.inverse.locate import locate
from dolfrac.inverse.result import Fit
from dolfrac.methods.stepfree.eigen import Eigen
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.methods.stepping.adaptive.method import Adaptive
from dolfrac.methods.stepping.fixed.l1_bdf import BDF, L1
from dolfrac.model.data.boundary import dirichlet, zero_dirichlet
from dolfrac.model.data.measures import CurveDelta, FacetDelta, PointDelta, SurfaceDelta
from dolfrac.model.data.piecewise_linear import PiecewiseLinear
from dolfrac.model.equation.dt import Dt
from dolfrac.model.equation.orders import RiemannLiouville
from dolfrac.model.equation.power import Power
from dolfrac.model.problem import Problem
from dolfrac.model.space.evaluation import evaluate
from dolfrac.output.series import Writer, write, write_sensors
from dolfrac.plotting.plot import plot
from dolfrac.readings.outflow import Outflow
from dolfrac.refinement.refine import Refine
from dolfrac.scalar.kernels import Symbol
from dolfrac.scalar.signals import Measured
from dolfrac.scalar.special import mittag_leffler
from dolfrac.solution import Solution
from dolfrac.stepper import Stepper

__version__ = "0.1.0"

__all__ = [
    "BDF",
    "L1",
    "Adaptive",
    "ConvergenceError",
    "CurveDelta",
    "Dt",
    "Eigen",
    "Experiment",
    "FacetDelta",
    "Fit",
    "Krylov",
    "Measured",
    "Outflow",
    "PiecewiseLinear",
    "PointDelta",
    "Power",
    "Problem",
    "Refine",
    "RiemannLiouville",
    "Solution",
    "Stepper",
    "SurfaceDelta",
    "Symbol",
    "Writer",
    "dirichlet",
    "evaluate",
    "fit",
    "free_factors",
    "frequency_response",
    "locate",
    "mittag_leffler",
    "plot",
    "solve",
    "verification",
    "write",
    "write_sensors",
    "zero_dirichlet",
]
