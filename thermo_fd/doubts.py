"""A warning as a typed value, so that code never has to tell warnings apart by their words."""

from enum import StrEnum
from typing import NamedTuple


class Kind(StrEnum):
    """The names are stored in results, so they must not change."""

    UNUSED = "unused"  # a part of the case changes nothing
    MEANING = "meaning"  # the case is valid, but probably not what was meant
    DATA = "data"  # how a data file or a mesh was read
    RESOLUTION = "resolution"  # the mesh or the step misses something
    HEALTH = "health"  # a run was unstable, or not physical
    MASS = "mass"  # mass or water appears or vanishes with no flux
    ACCURACY = "accuracy"  # a discretisation error is large, or is not known
    DERIVATIVE = "derivative"  # a derivative misses something
    BOUND = "bound"  # a hypothesis or a constant of the a priori bound
    SEARCH = "search"  # a fit may not have found the best values
    MISFIT = "misfit"  # the model, or its noise, does not suit the data
    UNDETERMINED = "undetermined"  # the data do not fix an unknown
    POSTERIOR = "posterior"  # the draws may not be those of the posterior
    INPUTS = "inputs"  # an uncertain input
    SAMPLES = "samples"  # samples of a sweep failed
    SURROGATE = "surrogate"  # statistics rest on a poor surrogate
    FILES = "files"  # something could not be stored or read back
    UNKNOWN = "unknown"  # stored by a release that kept only the text


class Doubt(NamedTuple):
    """`key` is the key of the case that it is about, or the file. `text` is a whole message, with the remedy."""

    kind: Kind
    key: str
    text: str

    def __str__(self) -> str:
        return self.text
