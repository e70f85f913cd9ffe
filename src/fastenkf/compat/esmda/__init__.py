"""ES-MDA with the interface of iterative_ensemble_smoother 1.x, which it does not need."""

from fastenkf.compat.esmda.adaptive import AdaptiveESMDA, TaperedAdaptiveESMDA
from fastenkf.compat.esmda.localized import LocalizedESMDA
from fastenkf.compat.esmda.smoother import ESMDA

__all__ = ["ESMDA", "AdaptiveESMDA", "LocalizedESMDA", "TaperedAdaptiveESMDA"]
