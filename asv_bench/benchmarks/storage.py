"""The room that a tensor takes, over all modes."""

import jaxmttkrp as jm

from . import measure, tensors


class Storage:
    params = (tensors.NAMES, measure.FORMATS)
    param_names = ("tensor", "format")

    @measure.unit("bytes per nonzero")
    def track_schedule(self, tensor: str, format: str) -> float:
        s = jm.build_schedule(tensors.load(tensor), format)
        return s.nbytes / s.nnz


class IndexWords:
    params = (tensors.NAMES, ["hb-csf"] if tensors.TINY else ["coo", "f-coo", "csf", "hb-csf"])
    param_names = ("tensor", "format")

    @measure.unit("words per nonzero")
    def track_index_words(self, tensor: str, format: str) -> float:
        report = jm.stats(tensors.load(tensor))
        return sum(mode["index_words"][format] for mode in report["modes"]) / report["nnz"]
