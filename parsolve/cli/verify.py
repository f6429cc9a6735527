"""`parsolve verify`."""

import json
from importlib import import_module

import click

from parsolve.errors import InputError

_CHECKED = ("feasible", "hull", "classify", "lsq", "minimize", "mixture")


@click.command()
@click.argument("result", metavar="RESULT.npz")
@click.option("--json", "as_json", is_flag=True, help="Print the findings as one JSON object.")
def verify(result: str, as_json: bool) -> None:
    """Check a result's evidence against its input files.

    It uses NumPy and SciPy, and none of the solvers' code. The files are read with the choices of the solve,
    such as --exclude-columns and --drop-missing. Exit codes: 0 the evidence holds, 1 it does not,
    2 a file cannot be read, 3 the result has no verdict to check.
    """
    import numpy as np

    from parsolve.cli.inputs import dropped_rows, settled
    from parsolve.evidence import Finding
    from parsolve.run.result_files import read_result
    from parsolve.run.results import NO_VERDICT

    saved = read_result(result)
    if saved.command not in _CHECKED:
        raise InputError(f"{result} is from `parsolve {saved.command}`, which has no input files to check")
    try:
        inputs = settled(saved.inputs)
        findings = [
            Finding(
                np.array_equal(rows, saved.fields[field]),
                f"{field} lists the rows that lack a value, {len(rows)} in all",
            )
            for field, rows in dropped_rows(inputs).items()
        ]
        if all(finding.holds for finding in findings):
            with np.errstate(all="ignore"):
                findings += import_module(f"parsolve.evidence.{saved.command}").check(inputs, saved.fields)
        undecided = np.isin(saved.fields["status"], NO_VERDICT).any()
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{result} is incomplete or does not fit its input files ({error!r})") from None
    holds = all(finding.holds for finding in findings)
    verdict, status = (
        ("not verified", 1) if not holds else ("no verdict", 3) if undecided else ("verified", 0)
    )
    if as_json:
        listed = [{"holds": bool(finding.holds), "text": finding.text} for finding in findings]
        click.echo(json.dumps({"verified": status == 0, "findings": listed}))
    else:
        for finding in findings:
            click.echo(f"{'ok    ' if finding.holds else 'FAILED'} {finding.text}")
        click.echo(verdict)
    raise SystemExit(status)
