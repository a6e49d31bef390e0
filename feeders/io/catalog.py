"""Find a feeder by its built-in name or its path."""

from pathlib import Path

from feeders.errors import InputError, unknown

_BUILTIN = Path(__file__).parent.parent / "builtin"


def builtin_feeders() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILTIN.glob("*.toml"))}


def find_feeder(source: str, folder: Path = Path()) -> Path:
    return find_file("feeder", source, builtin_feeders(), folder)


def find_file(kind: str, source: str, builtin: dict[str, Path], folder: Path = Path()) -> Path:
    """A built-in name wins over a file of that name, which `./name` still reaches."""
    source = source.strip()
    if source.lower() in builtin:
        return builtin[source.lower()]
    try:
        for spelling in (source, source.replace("\\", "/")):
            path = folder / Path(spelling).expanduser()
            if path.exists():
                return path
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"{source[:200]!r} is not a usable path; check it") from None
    if not builtin or path.suffix or "/" in spelling:
        raise InputError(f"no such {kind} file: {path}; check the path")
    raise InputError(unknown(kind, source, builtin))
