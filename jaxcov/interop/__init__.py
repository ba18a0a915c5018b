"""Any real scalar kernel as a kernel of tinygp, GPJax or scikit-learn.

Each host library is imported when its adapter is first used.
"""

from jaxcov.interop.adapters import to_gpjax, to_sklearn, to_tinygp

__all__ = ["to_gpjax", "to_sklearn", "to_tinygp"]
