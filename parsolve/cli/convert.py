"""`parsolve convert`."""

from typing import Any

import click

from parsolve.cli.options import choice_options, chosen_table


@click.command()
@click.argument("source", metavar="INPUT")
@click.argument("target", metavar="OUTPUT")
@choice_options
@click.option("--label", metavar="COLUMN", help="A column of labels; only .parquet keeps it.")
@click.option("--id", metavar="COLUMN", help="A column of row names; only .parquet keeps it.")
def convert(source: str, target: str, **choices: Any) -> None:
    """Rewrite a file so that each rank or worker can read just its rows.

    The ending of OUTPUT chooses the format: .npy, .h5 or .parquet for dense rows, and .npz for the sparse
    row store. Text of any size is converted in bounded memory.
    """
    from parsolve.backends.launcher import launched_rank
    from parsolve.data.convert import convert as rewrite

    if launched_rank():  # one process does it all
        return
    shape = rewrite(chosen_table(source, **choices), target)
    click.echo(f"wrote {' x '.join(f'{size:,}' for size in shape)} to {target}")
