"""Whom Pitwall trusts when it connects over TLS: to a caster, a mail server or a hub's pages."""

import ssl
from pathlib import Path


def trusting(ca_file: Path | None = None) -> ssl.SSLContext:
    """TLS that checks the chain, its dates and the host's name, against this authority or else the system's.

    From Python 3.13 the default also refuses an authority with no key usage, as most private ones are made.
    """
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
