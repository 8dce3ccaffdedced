"""Multi-agent schemes: balance, dispatch, voltage regulation and prices, each agreed between neighbours."""

KINDS: dict[str, str] = {}
