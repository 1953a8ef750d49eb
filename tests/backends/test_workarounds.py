"""The workarounds for XLA on a CPU."""

from jaxmttkrp._plumbing import workarounds


def test_a_sweep_asks_for_wide_vectors_only_where_it_may(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert workarounds.widest_vectors() == {"xla_cpu_prefer_vector_width": 512}
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=128")
    assert workarounds.widest_vectors() == {}
    assert workarounds._known(xla_option_that_was_removed=1) == {}
