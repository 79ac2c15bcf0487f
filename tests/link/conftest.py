from tests.ports.conftest import brisk

__all__ = ["brisk"]
