"""The workarounds for XLA on a CPU."""

from jaxmttkrp._plumbing import workarounds


def test_a_sweep_asks_for_wide_vectors_only_where_it_may(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert workarounds.widest_vectors() == {"xla_cpu_prefer_vector_width": 512}
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=128")
    assert workarounds.widest_vectors() == {}
    assert workarounds._known(xla_option_that_was_removed=1) == {}


def test_quick_compiling_obeys_the_users_level(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setenv("XLA_FLAGS", "")
    assert workarounds.quick_compiling()[level] == 0  # the suite turns most optimisations off
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert level not in workarounds.quick_compiling()
