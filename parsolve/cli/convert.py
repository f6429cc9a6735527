"""`parsolve convert`."""

import click


@click.command()
@click.argument("source", metavar="INPUT")
@click.argument("target", metavar="OUTPUT")
@click.option("--columns", metavar="A,B,...", help="The numeric columns, by name or by position from 0.")
@click.option("--label", metavar="COLUMN", help="A column of labels; only .parquet keeps it.")
@click.option("--id", "id_column", metavar="COLUMN", help="A column of row names; only .parquet keeps it.")
def convert(source: str, target: str, columns: str | None, label: str | None, id_column: str | None) -> None:
    """Rewrite a file so that each rank or worker can read just its rows.

    The ending of OUTPUT chooses the format: .npy, .h5 or .parquet for dense rows, and .npz for the sparse
    row store. Text of any size is converted in bounded memory.
    """
    from parsolve.backends.launcher import launched_rank
    from parsolve.data import File
    from parsolve.data.convert import convert as rewrite

    if launched_rank():  # one process does it all
        return
    chosen = None if columns is None else tuple(name.strip() for name in columns.split(","))
    shape = rewrite(File(source, chosen, label, id_column), target)
    click.echo(f"wrote {' x '.join(f'{size:,}' for size in shape)} to {target}")
