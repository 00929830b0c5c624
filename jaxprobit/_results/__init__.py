"""What a fit returns: draws or estimates, their diagnostics and their status."""

from jaxprobit._results.convergence import assess
from jaxprobit._results.estimate import Estimate
from jaxprobit._results.posterior import Posterior
from jaxprobit._results.status import FitWarning, warn_about

__all__ = ["Estimate", "FitWarning", "Posterior", "assess", "warn_about"]
