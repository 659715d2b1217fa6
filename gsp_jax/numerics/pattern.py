"""The places of a sparse matrix's entries, in a form that `jit` does not hide."""

import hashlib

import numpy as np


class Pattern(str):
    """A digest of some arrays of indices, which it also holds.

    As a static field of a pytree it stays concrete under any trace, and a program is compiled anew
    for another pattern. Being a string, it is compared, hashed and serialised as its digest.
    """

    indices: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, *indices: np.ndarray) -> "Pattern":
        digest = hashlib.sha256(repr([a.shape for a in indices]).encode())
        for array in indices:
            digest.update(np.ascontiguousarray(array, np.int32).data)
        pattern = cls(digest.hexdigest())
        pattern.indices = indices
        return pattern
