"""Site profiles: what a job asks of the batch system, read from YAML and checked key by key."""

import ipaddress
import os
import re
import shlex
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import yaml

from parsolve.errors import InputError

_Given: TypeAlias = "str | list[_Given] | dict[str, _Given]"
"""A value as YAML gives it, with every scalar left as text."""
_Reader = Callable[[_Given], Any]
"""Checks and converts one value. Its ValueError says what was wanted."""


@dataclass(frozen=True)
class Profile:
    """The keys of a profile. docs/clusters.md explains them; times are in seconds here."""

    scheduler: str
    backend: str = "mpi"
    nodes: int = 1
    tasks_per_node: int = 1
    threads: int = 1
    python: str = sys.executable
    setup: tuple[str, ...] = ()
    environment: Mapping[str, str] = field(default_factory=dict)
    launcher: tuple[str, ...] = ()
    pmi: str = "pmi2"
    name: str = "parsolve"
    account: str = ""
    queue: str = ""
    memory: str = ""
    time: int = 3600
    warning: int = 300
    requeues: int = 10
    directives: tuple[str, ...] = ()
    interface: str = ""
    wait: int = 600
    tls: bool = True
    address: str = ""
    tls_ca: str = ""
    tls_cert: str = ""
    tls_key: str = ""

    @property
    def tasks(self) -> int:
        return self.nodes * self.tasks_per_node


def shipped(folder: str) -> Path:
    """A folder that lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def profile_text(name: str) -> str:
    """The content of the file `name`, or else of the shipped profile of that name."""
    known = {path.stem: path for path in sorted(shipped("cluster_configs").glob("*.yaml"))}
    path = Path(name) if os.path.isfile(name) else known.get(name.removesuffix(".yaml"), Path(name))
    try:
        return _decoded(path)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", "it is not text")
        raise InputError(
            f"cannot read the profile {name}: {reason}. Name a YAML file or one of {', '.join(known)}"
        ) from None


def _decoded(path: Path) -> str:
    """The text of a file, in any encoding that a table may have."""
    content = path.read_bytes()
    with suppress(UnicodeError):
        if b"\0" not in content:
            return content.decode("utf-8-sig")
    from parsolve.data import Text  # which is slow to import

    with Text(str(path)) as text:
        whole = "".join(text.chunks())
    text.warn_if_legacy(str(path))
    return whole


def read_profile(name: str, changes: tuple[str, ...] = ()) -> Profile:
    """The profile `name`, after `changes` of the form KEY=VALUE."""
    given = _mapping(profile_text(name), f"the profile {name}")
    for change in changes:
        key, equals, text = change.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {change!r}")
        given |= _mapping(f"{key}: {text}", f"--set {key}") if text[:1] in ("[", "{") else {key: text}
    values = {}
    for key, value in given.items():
        if key not in _KEYS:
            near = get_close_matches(key, _KEYS, n=1)
            cure = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(_KEYS)}"
            raise InputError(f"the profile {name} has the unknown key {key!r}; {cure}")
        try:
            if value not in ("", "null", "~"):
                values[key] = _KEYS[key](value)
        except ValueError as error:
            raise InputError(f"in the profile {name}, {key} must be {error}, not {value!r}") from None
    try:
        return _completed(values)
    except ValueError as error:
        raise InputError(f"in the profile {name}, {error}") from None


def _mapping(text: str, source: str) -> dict[str, _Given]:
    """All values stay text: YAML's own types would make 12:00:00 a number and the account 007 a 7."""
    try:
        content, node = yaml.load(text, yaml.BaseLoader), yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(node, yaml.MappingNode):
        raise InputError(f"{source} must be lines of the form `key: value`")
    keys = [key.value for key, _ in node.value]
    if twice := [key for key in content if keys.count(key) > 1]:
        raise InputError(f"{source} sets {twice[0]} twice")
    return content


def _completed(values: dict[str, Any]) -> Profile:
    """The profile with the defaults that depend on other keys, if the keys fit together."""
    if "scheduler" not in values:
        raise ValueError("scheduler is missing; it is one of slurm, pbs, lsf and local")
    profile = Profile(**values)
    if "warning" not in values:
        profile = replace(profile, warning=min(profile.warning, profile.time // 4))
    if profile.warning >= profile.time:
        raise ValueError("warning must be shorter than time, or the job would stop as it starts")
    if profile.scheduler == "local" and profile.backend == "dask-jobqueue":
        raise ValueError("dask-jobqueue needs a batch system as scheduler")
    if profile.backend == "dask-jobqueue" and not profile.memory:
        raise ValueError("memory is missing; dask-jobqueue needs it")
    if profile.backend == "local" and profile.tasks > 1:
        raise ValueError("the local backend is one task on one node; give its cores as threads")
    if profile.scheduler == "local" and profile.nodes > 1:
        raise ValueError("nodes needs a batch system as scheduler; or name the hosts in launcher")
    if profile.address and profile.backend != "dask":
        raise ValueError("address names a Dask scheduler, so backend must be dask")
    files = [profile.tls_ca, profile.tls_cert, profile.tls_key]
    if any(files) and not (all(files) and profile.address):
        raise ValueError("tls_ca, tls_cert and tls_key go together, and with address")
    return replace(profile, address=_full_address(profile)) if profile.address else profile


def _full_address(profile: Profile) -> str:
    address = profile.address
    if "://" not in address and not address.rpartition(":")[2].isdecimal():
        return os.path.expanduser(address)  # a scheduler file
    protocol, _, place = address.rpartition("://")
    exposed = profile.tls and not _is_loopback(urlsplit(f"//{place}").hostname or "")
    protocol = protocol or ("tls" if exposed or profile.tls_key else "tcp")
    if exposed and protocol not in ("tls", "wss"):
        raise ValueError(
            f"address {address} leaves this machine without TLS; use tls://, or say `tls: false`"
        )
    return f"{protocol}://{place}"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _like(pattern: str, wanted: str, convert: Callable[[str], object] = str) -> _Reader:
    def read(value: _Given) -> object:
        if not isinstance(value, str) or not re.fullmatch(pattern, value, re.ASCII):
            raise ValueError(wanted)
        return convert(_in_locale(value))

    return read


def _in_locale(text: str) -> str:
    """`text` such that `os.fsencode` takes it. What the locale cannot spell becomes the bytes of UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeError:
        return os.fsdecode(text.encode(errors="surrogateescape"))
    return text


def _one_of(*choices: str) -> _Reader:
    return _like("|".join(choices), f"one of {', '.join(choices)}")


def _list_of(read: _Reader) -> _Reader:
    return lambda value: tuple(map(read, value if isinstance(value, list) else [value]))


def _seconds(clock: str) -> int:
    days, _, rest = clock.rpartition("-")
    hours, minutes, seconds = map(int, rest.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds


def _words(value: _Given) -> tuple[str, ...]:
    try:
        return _list_of(_text)([*shlex.split(value)] if isinstance(value, str) else value)
    except ValueError:
        raise ValueError("a command, such as mpirun --bind-to core") from None


def _variables(value: _Given) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError("lines of the form `NAME: value`")
    name = _like(r"[A-Za-z_]\w*", "names of letters, digits and _")
    return {name(key): _text(text) for key, text in value.items()}


_text = _like(r"[^\0]*", "text")
_path = _like(r"[^\0]*", "a path", os.path.expanduser)
_count = _like(r"0*[1-9]\d*", "a whole number of at least 1", int)
_clock = _like(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", "HH:MM:SS or DAYS-HH:MM:SS", _seconds)
# A directive is not shell, and each batch system has its own idea of quoting.
_word = _like(r"\w[\w.,:@+/-]*", "one word of letters, digits and ._,:@+/-")

_KEYS: dict[str, _Reader] = {
    "scheduler": _one_of("slurm", "pbs", "lsf", "local"),
    "backend": _one_of("mpi", "dask", "dask-jobqueue", "local"),
    **dict.fromkeys(("nodes", "tasks_per_node", "threads"), _count),
    **dict.fromkeys(("time", "warning", "wait"), _clock),
    **dict.fromkeys(("account", "queue", "pmi", "interface"), _word),
    **dict.fromkeys(("python", "tls_ca", "tls_cert", "tls_key"), _path),
    "name": _like(r"[A-Za-z0-9][\w.+-]*", "one word of letters, digits and ._+-"),
    "memory": _like(
        r"(?i)[1-9]\d* ?[MGT]B?",
        "a size such as 500M or 16G",
        lambda size: size.upper().replace(" ", "").rstrip("B"),
    ),
    "requeues": _like(r"\d+", "a whole number", int),
    "tls": _like(r"(?i)true|false", "true or false", lambda word: word.lower() == "true"),
    "directives": _list_of(_like(r"-[^\0\r\n]*", "a list of options, one line each, such as --exclusive")),
    "setup": _list_of(_like(r"[^\0]*", "a list of shell commands")),
    "launcher": _words,
    "environment": _variables,
    "address": _text,
}
