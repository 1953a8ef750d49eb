"""A fitted model that knows its labels, and so answers questions about any table like its own."""

import copy
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxmttkrp._interop import as_tensor
from jaxmttkrp._io.atomic import StrPath
from jaxmttkrp._io.model_files import checked_model, load_description, load_model, save_model
from jaxmttkrp._methods import METHODS, listing_named
from jaxmttkrp._methods.options import merged_options, plain_options
from jaxmttkrp._methods.results import Result
from jaxmttkrp._models.base import Labelled
from jaxmttkrp._models.labels import Mode, describe_modes
from jaxmttkrp._models.predict import predict
from jaxmttkrp._tensor.compact import thinned
from jaxmttkrp._tensor.model import CPModel, Model, TuckerModel
from jaxmttkrp._tensor.sparse import SparseTensor
from jaxmttkrp._util.checks import checked_choice, checked_mode, checked_switch

# The modules that do the work import Arrow, so each method imports its own.
if TYPE_CHECKING:
    import pyarrow as pa

    from jaxmttkrp._models.extending import Known

Unseen = Literal["error", "blank", "typical"]

_MOST_FOR_DISPERSION = 1 << 20


def enough_to_label(x: SparseTensor) -> SparseTensor:
    """As little of a tensor as gives the same labelled model, so that the rest can be freed."""
    # A table with periods needs all its nonzeros, to tell which periods are empty.
    has_periods = any(mode["unit"] for mode in (x.origin.recipe or {}).get("modes", ()))
    return x if has_periods else thinned(x, _MOST_FOR_DISPERSION)


class LabelledModel(Labelled):
    """A model with the labels of its tensor, the way its table was read, and its method.

    A `table` is anything that `from_table` reads, or a tensor with labels. It is read as the
    model's own was, unless `reading` has `modes`, `value` or other keywords of `from_table` for it.
    A `mode` is a name, or a number from 0.

    Args:
        result: a solver's result, or a model in any form.
        x: the tensor that it was fitted to. Modes without labels have their indices as labels.
        method: for a bare model, `"als"`, `"apr"`, `"complete"` or another value of `--method`.
        **options: for a bare model, the solver's keywords that define it, such as `nonnegative` or
            `reg`. Folding in uses them, and a model of `cp_gcp` needs its `loss`. A result knows
            its method and options, and it is an error to contradict them.

    Attributes:
        model: the plain `CPModel` or `TuckerModel`, in NumPy arrays.
        dispersion: the size of the noise, such as the variance of the errors in `x`.

    >>> from jaxmttkrp import from_table
    >>> x = from_table({"who": ["ann", "bo"], "film": ["Up", "It"]}, ["who", "film"])
    >>> m = LabelledModel([[[1.0], [2.0]], [[3.0], [4.0]]], x, method="complete")
    >>> m.predict({"who": ["bo"], "film": ["Up"]}).tolist()
    [8.0]
    >>> m.top("film", {"who": "ann"}).to_pydict()
    {'film': ['Up', 'It'], 'prediction': [4.0, 3.0]}
    """

    def __init__(
        self, result: object, x: object, *, method: str | None = None, **options: Any
    ) -> None:
        x = as_tensor(x)
        self.model = checked_model(result)
        fitted = {}
        if isinstance(result, Result):
            if method not in (None, result.method):
                raise ValueError(f"method={method!r} contradicts a result of {result.method!r}")
            method, fitted = result.method, result.options
        method = method or ("tucker" if isinstance(self.model, TuckerModel) else None)
        if not method:
            raise TypeError(f"a bare model tells no method; set method to one of {list(METHODS)}")
        self.method = checked_choice("method", method, _methods_of(self.model))
        given = plain_options(listing_named(method), options, x.ndim, x.mode_names)
        self.options = json.loads(
            json.dumps(merged_options(listing_named(method), fitted, given, x.ndim))
        )
        self._modes = describe_modes(self.model, x, 0)
        self._recipe = recipe = x.origin.recipe
        self._of_totals = recipe is not None and (
            recipe["value"] is None
            or recipe["options"]["aggregate"] == "any"
            or (
                x.origin.repeats > 0
                and recipe["options"]["aggregate"] in (None, "sum")
                and self._likelihood.absent_are_zeros
            )
        )
        self.dispersion = 1.0
        if x.nnz:  # a process's part may be empty
            sample = thinned(x, _MOST_FOR_DISPERSION)
            model_values = np.asarray(predict(self.model, sample.coords))
            self.dispersion = self._likelihood.dispersion(sample.values, model_values)

    @classmethod
    def load(cls, path: StrPath) -> "LabelledModel":
        """Read what `save` or `jaxmttkrp cpd -o MODEL.npz` wrote."""
        m = cls.__new__(cls)
        m.model, about = load_model(path), load_description(path)
        if about is None:
            raise ValueError(
                f"{os.fspath(path)} is a model without labels; `jaxmttkrp cpd -o MODEL.npz` stores "
                "them, and so does LabelledModel(load_model(path), x, method=...).save"
            )
        try:
            m.method, m.options = about["method"], dict(about["options"])
            m.dispersion, m._recipe = float(about["dispersion"]), about["recipe"]
            m._of_totals = bool(about.get("of_totals"))
            m._modes = [
                Mode.from_json(*pair) for pair in zip(about["modes"], m.model.shape, strict=True)
            ]
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{os.fspath(path)}: the labels are corrupt") from None
        checked_choice(f"{os.fspath(path)}: the method", m.method, _methods_of(m.model))
        return m

    def save(self, path: StrPath) -> None:
        """Write one `.npz` file, which `load_model` also reads."""
        save_model(path, self, format="npz")

    def predict(self, table: object, *, unseen: Unseen = "error", **reading: Any) -> np.ndarray:
        """The expected value of each row, on the data's scale.

        `unseen` is what a label that the model lacks gives: an `"error"` that counts them, a
        `"blank"` (NaN), or a `"typical"` value, as if its factor row were the mean of all.
        """
        from jaxmttkrp._models.answers import score_rows

        batches = score_rows(self, table, unseen, False, reading)
        return np.concatenate([np.empty(0, np.float32), *(batch.predictions for batch in batches)])

    def surprise(self, table: object, *, unseen: Unseen = "error", **reading: Any) -> np.ndarray:
        """The log-likelihood that each row's value loses against a perfect prediction.

        It is 0 for a value as predicted, and z²/2 for one that is z standard deviations off.
        If the model is of counts or sums of rows, each row gets the surprise of its total.
        """
        from jaxmttkrp._models.answers import surprise_of_rows

        return surprise_of_rows(self, table, unseen, reading)

    def top(
        self,
        mode: str | int,
        given: Mapping[Any, object] | None = None,
        *,
        count: int = 10,
        without: object = None,
        each: str | int | None = None,
        among: Iterable[object] | None = None,
        **reading: Any,
    ) -> "pa.Table":
        """The labels of one mode with the highest predictions, as an Arrow frame.

        Args:
            mode: the mode to rank.
            given: by mode, a label or a display name. The other modes are averaged over.
                One mode may have a list of labels, and each of those then gets its own answer.
            count: the most labels in an answer.
            without: a table. Labels that it has together with the given ones are left out.
            each: a mode whose every label gets an answer, such as the users'. It is then the
                frame's first column.
            among: the only labels of `mode` to rank.
            **reading: how to read `without`.
        """
        import pyarrow as pa

        from jaxmttkrp._models.recommending import Question, top_frames

        if not isinstance(given, Mapping | None):
            raise TypeError(f"given must be a dict from modes to labels, not {given!r}")
        labels = {self._number(other): label for other, label in (given or {}).items()}
        many = None if each is None else self._number(each)
        question = Question(self._number(mode), labels, count, many, among, without, reading)
        return pa.concat_tables(top_frames(self, question))

    def similar(self, mode: str | int, label: object, count: int = 10) -> "pa.Table":
        """The other labels of a mode by the cosine of their rows with `label`'s, as in `top`.

        Each component counts by its weight, so one that has all but vanished changes nothing.
        """
        from jaxmttkrp._models.recommending import similar_labels

        return similar_labels(self, self._number(mode), label, count)

    def fold_in(
        self,
        table: object,
        mode: str | int | None = None,
        *,
        names: Mapping[str, Any] | None = None,
        **reading: Any,
    ) -> "LabelledModel":
        """A model that also has the new labels of one mode, such as a new user or month.

        Their rows are fitted by the model's method, and all else stays as it is. `mode` is needed
        only if several modes have new labels. `names` is as in `from_table`.
        """
        return self._extended(table, mode, names, reading, "skip")

    def update(
        self,
        table: object,
        mode: str | int = 0,
        *,
        replace: bool = False,
        names: Mapping[str, Any] | None = None,
        **reading: Any,
    ) -> "LabelledModel":
        """A model in which new rows have moved the labels of one mode, such as known users.

        It is `fold_in` for known labels too. The old rows are not at hand, so adding to them is
        exact only for plain `cp_als`, near for `cp_implicit` and `cp_apr`, and else refused. With
        `replace`, the table has all the rows of its labels, which are then fitted anew.
        """
        known: Known = "replace" if checked_switch("replace", replace) else "add"
        return self._extended(table, self._number(mode), names, reading, known)

    def _extended(
        self,
        table: object,
        mode: str | int | None,
        names: Mapping[str, Any] | None,
        reading: Mapping[str, Any],
        known: "Known",
    ) -> "LabelledModel":
        from jaxmttkrp._io.table.display_names import read_display_names
        from jaxmttkrp._models.extending import extended_factor

        chosen = None if mode is None else self._number(mode)
        number, extended, factor = extended_factor(self, table, chosen, reading, known)
        m = copy.copy(self)
        m.model, m._modes = m.model._replace(factors=list(m.model.factors)), list(m._modes)
        m.model.factors[number], m._modes[number] = factor, extended
        del m._lookup
        if names:
            labels = [known.to_numpy(False) for known in m._lookup.labels]
            had = {about.name: about.display_names for about in m._modes}
            shown = had | read_display_names(names, m.mode_names, labels, None, had)
            m._modes = [about._replace(display_names=shown[about.name]) for about in m._modes]
            del m._lookup
        return m

    def factor(self, mode: str | int) -> "pa.Table":
        """One factor as an Arrow frame: its labels, any display names, and the components."""
        from jaxmttkrp._models.answers import factor_frame

        return factor_frame(self, self._number(mode), 0)

    def factor_to_csv(self, mode: str | int, path: StrPath) -> None:
        """Write `factor(mode)`, with labels that stay text in a spreadsheet."""
        from jaxmttkrp._io.table.writing import write_table

        write_table(path, [self.factor(mode)])

    def description(self) -> dict[str, Any]:
        """All but the plain model, ready for JSON. `save_model` stores it in an `.npz` file."""
        modes = [mode.to_json() for mode in self._modes]
        about = {"method": self.method, "options": self.options, "dispersion": self.dispersion}
        return about | {"modes": modes, "recipe": self._recipe, "of_totals": self._of_totals}

    def __repr__(self) -> str:
        modes = " x ".join(
            f"{n} {name}" for n, name in zip(self.model.shape, self.mode_names, strict=True)
        )
        return f"LabelledModel({modes}, rank {self.model.rank}, {self.method})"

    def _number(self, mode: str | int) -> int:
        return checked_mode("mode", mode, len(self._modes), self.mode_names)


def _methods_of(model: Model) -> list[str]:
    return list(METHODS) if isinstance(model, CPModel) else ["tucker"]


def counted_from(m: LabelledModel, bases: Sequence[int], named: bool) -> LabelledModel:
    """`m` as the command line counts: indices as the file had them, and unnamed modes from 1."""
    m._modes = [
        mode._replace(name=mode.name if named else f"mode {number + 1}", base=base)
        for number, (mode, base) in enumerate(zip(m._modes, bases, strict=True))
    ]
    return m
