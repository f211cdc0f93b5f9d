from . import datasets as datasets
from .covariance.autoregressive import AR1 as AR1
from .covariance.components import VarianceComponents as VarianceComponents
from .covariance.exchangeable import CompoundSymmetry as CompoundSymmetry
from .covariance.exchangeable import Independent as Independent
from .covariance.exchangeable import RandomIntercept as RandomIntercept
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import FitWarning as FitWarning
from .errors import InputError as InputError
from .errors import SeparationWarning as SeparationWarning
from .families.binary import Bernoulli as Bernoulli
from .families.binary import Binomial as Binomial
from .families.continuous import Beta as Beta
from .families.continuous import Exponential as Exponential
from .families.continuous import Gamma as Gamma
from .families.continuous import Gaussian as Gaussian
from .families.counts import Geometric as Geometric
from .families.counts import NegativeBinomial as NegativeBinomial
from .families.counts import Poisson as Poisson
from .likelihood.kernel import group_log_prob as group_log_prob
from .regression.longitudinal import Fit as Fit
from .regression.longitudinal import fit as fit
from .solvers.mm import mm_fixed_point as mm_fixed_point
from .solvers.mm import mm_update as mm_update

__version__: str
