"""Write a table's rows with a saved model's prediction for each."""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxmttkrp._cli import questions
from jaxmttkrp._cli.runtime import at_least
from jaxmttkrp._models import LabelledModel

if TYPE_CHECKING:
    import pyarrow as pa


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_model_argument(parser)
    add = parser.add_argument
    add("table", metavar="TABLE", help="rows with a label for each mode")
    add("-o", "--output", metavar="FILE", help="a .csv, .tsv or .parquet file (default: stdout)")
    add(
        "--unseen",
        choices=LabelledModel.UNSEEN_CHOICES,
        default="error",
        help="what a label that the model lacks gives (default: error)",
    )
    add("--surprise", action="store_true", help="add how unlikely each row's value is")
    add("--anomalies", type=at_least(1), metavar="N", help="write only the N most surprising rows")
    questions.add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxmttkrp._models.answers import annotated, most_surprising, score_rows

    questions.check_output(args.output, [args.model, args.table])
    m = LabelledModel.load(args.model)

    def frames() -> Iterator["pa.Table"]:
        surprise, scored = args.surprise or bool(args.anomalies), None
        for scored in score_rows(
            m, args.table, args.unseen, surprise, questions.reading(args), True
        ):
            yield annotated(m, scored)
        if scored is None:
            raise ValueError(f"{args.table} has no rows")

    chosen = most_surprising(frames(), args.anomalies) if args.anomalies else frames()
    questions.write_frames(args.output, chosen)
