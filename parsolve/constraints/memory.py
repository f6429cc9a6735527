"""Refusing a problem whose unknowns do not fit in memory, before the operating system ends the process."""

from parsolve.backends import Team
from parsolve.backends.launcher import ranks_on_this_host
from parsolve.data import require_memory

_WHOLE_VECTORS = 3  # that every process holds, such as the start and the answer


def require_room(team: Team, owner: str, unknowns: int, spread_vectors: int = 0) -> None:
    """`spread_vectors` is how many more vectors of the unknowns the solver keeps. MPI ranks share those."""
    ranks = team.size if team.name == "mpi" else 1
    require_memory(
        int(8 * unknowns * (_WHOLE_VECTORS + spread_vectors / ranks)),
        f"{owner}, with {unknowns:,} unknowns,",
        "If it really has so many columns, drop those that no row uses"
        + ", or run it under MPI on more nodes" * (spread_vectors > 0),
        sharers=min(ranks, ranks_on_this_host()),
    )
