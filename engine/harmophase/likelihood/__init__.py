"""The maximum-likelihood phase under the full signal model: `algorithm=ml`.

The samples are equalised for the detector's response (`equaliser`) and cut into tiles (`band`, `tile`). In
each tile, local linear fits give a first phase (`start`, with `rates` where it moves fast), and Gauss-Newton
steps (`refinement`) bring a smooth spline (`spline`) to the least squares. `estimator` joins the tiles.
"""

from harmophase.likelihood.estimator import Likelihood
from harmophase.likelihood.levels import KnownLevels
from harmophase.likelihood.result import PhaseEstimate
from harmophase.likelihood.start import stretch_phases

__all__ = ["KnownLevels", "Likelihood", "PhaseEstimate", "stretch_phases"]
