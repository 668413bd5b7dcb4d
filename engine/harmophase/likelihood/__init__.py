"""The maximum-likelihood phase under the full signal model: `algorithm=ml`.

The samples are equalised for the detector's response (`equaliser`) and cut into tiles (`tile`). In each, local
linear fits give a first phase (`start`, with `rates` where it moves fast), and Gauss-Newton steps (`refinement`)
bring a smooth spline for it (`spline`) to the least squares. `estimator` joins the tiles.
"""

from harmophase.likelihood.estimator import Likelihood
from harmophase.likelihood.result import PhaseEstimate
from harmophase.likelihood.spline import phase_response
from harmophase.likelihood.start import stretch_phases

__all__ = ["Likelihood", "PhaseEstimate", "phase_response", "stretch_phases"]
