"""What the tests of tables compare."""


def entries(x):
    """A tensor's values by their labels."""
    keys = zip(*(labels[i] for labels, i in zip(x.labels, x.coords.T, strict=True)), strict=True)
    return dict(zip(keys, x.values.tolist(), strict=True))
