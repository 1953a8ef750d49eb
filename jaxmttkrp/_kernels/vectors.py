from jaxmttkrp._backends.workarounds import widest_vectors

__all__ = ["widest_vectors"]
