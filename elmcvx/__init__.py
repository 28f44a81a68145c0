from elmcvx.errors import *
from elmcvx.formulation.constraints import homogeneous
from elmcvx.formulation.terms import ell, log_ell
from elmcvx.model import Model
