"""`parsolve launch`."""

import os

import click

from parsolve.errors import InputError


@click.command()
@click.argument("profile")
@click.argument("command", nargs=-1, metavar="-- COMMAND ...")
@click.option("--submit", is_flag=True, help="Submit the script, or run it if there is no batch system.")
@click.option("--set", "changes", multiple=True, metavar="KEY=VALUE", help="Change one key of the profile.")
@click.option("--show-profile", is_flag=True, help="Print the profile, to start your own from.")
def launch(
    profile: str, command: tuple[str, ...], submit: bool, changes: tuple[str, ...], show_profile: bool
) -> None:
    """Print or submit a job script for Slurm, PBS or LSF.

    PROFILE is a YAML file, or one of laptop, slurm, slurm-dask, slurm-jobqueue, pbs, lsf and dask-scheduler.
    COMMAND is a command of parsolve's, or any program that uses it.

    \b
    parsolve launch slurm --show-profile > site.yaml
    parsolve launch site.yaml --submit -- parsolve feasible model.mps --checkpoint model.ck
    """
    from parsolve.cluster.profiles import profile_text, read_profile
    from parsolve.cluster.scripts import job_script, submit_script

    if show_profile:
        click.echo(profile_text(profile), nl=False)
        return
    site = read_profile(profile, changes)
    if not command:
        raise InputError(f"give the command to run: parsolve launch {profile} -- parsolve feasible model.mps")
    script = job_script(site, command)
    if submit:
        submit_script(site, script)
    else:
        click.echo(os.fsencode(script), nl=False)
