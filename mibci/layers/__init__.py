"""The stages of a decoder, as torch modules. `CSP`, `CCACSP`, `CSSP` and `LDA` are public; start at `base.py`."""

from mibci.layers.features.csp import CCACSP, CSP
from mibci.layers.features.cssp import CSSP
from mibci.layers.heads.lda import LDA

__all__ = ["CCACSP", "CSP", "CSSP", "LDA"]
