"""The library's one JAX primitive. It knows nothing of interpolation.

It gives any `Operation` its derivatives, batching, sharding and tiling, and puts off the choice
of a kernel until the program is compiled.
"""

from jaxfh._primitive.operation import Kernel, Operation, ResultsAndTangents, Workload
from jaxfh._primitive.rules import JVPCall, bind
