import os

_given = dict(p.split("=") for p in os.environ.get("K", "").split(",") if p)


def K(name, default):
    return float(_given[name]) if name in _given else default
