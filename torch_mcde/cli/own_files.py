"""Which files in a folder the command wrote. A name proves nothing, since users have a config.yaml too."""

import mmap
import zipfile
from pathlib import Path
from typing import Any

from torch_mcde.cli import run_folder
from torch_mcde.cli.staging import files_in, is_inside
from torch_mcde.report.html import is_report

_HEADER_BYTES = 2**20
_EXPORT_MARKS = (b"\n\x0eformat_version\x12", b"\n\x0aalarm_rate\x12")  # two keys of its metadata, in protobuf


def of_run(folder: Path) -> list[str]:
    """Return the files of the run in a folder that are as it wrote them, with its export, which must not outlive it."""
    try:
        summary = run_folder.load_summary(folder)
    except (OSError, ValueError):
        return []
    if "highest_rows" not in summary:  # another program's
        return []

    def is_there(name: str) -> bool:
        return is_inside(folder, name) and (folder / name).is_file()

    if "files" in summary:
        digests = summary["files"]
        names = [name for name in filter(is_there, digests) if run_folder.digest(folder / name) == digests[name]]
    else:
        names = list(filter(is_there, _of_unlisted_run(folder, summary)))
    if run_folder.CHECKPOINT in summary.get("files", names) and is_there(run_folder.ONNX):
        names += of_export(folder / run_folder.ONNX)
    return [*names, *filter(is_there, [run_folder.SUMMARY])]


def of_export(path: Path) -> list[str]:
    """Return the names of an ONNX file and of its weights' file, or none if `export` did not write it."""
    if not _contains(path, *_EXPORT_MARKS):
        return []
    weights = path.with_name(f"{path.name}.data")
    has_weights = weights.is_file() and _contains(path, b"\n\x08location\x12", bytes(Path(weights.name)))
    return [path.name, weights.name] if has_weights else [path.name]


def of_scores(path: Path) -> list[str]:
    """Return the name of a file of scores, or none if it has other columns."""
    if not path.is_file():
        return []
    with path.open("rb") as file:
        header = file.readline(_HEADER_BYTES)
    return [path.name] if header.startswith(b"row,") and b",score,anomaly," in header else []


def _of_unlisted_run(folder: Path, summary: dict[str, Any]) -> list[str]:
    """Before format version 3, a run.json has no list of files, so their content must tell."""
    names = [*of_scores(folder / run_folder.SCORES), run_folder.PICTURE]
    if is_report(folder / run_folder.PAGE):
        names.append(run_folder.PAGE)
    if _contains(folder / run_folder.CONFIG, b"torch_mcde", b"default_root_dir:", b"num_sanity_val_steps:"):
        names.append(run_folder.CONFIG)
    if _contains(folder / run_folder.CHECKPOINT, b'"format_version"', b"_extra_state"):
        names.append(run_folder.CHECKPOINT)
    if "events" in summary:
        names.append("events.csv")
    if summary.get("row_shape") == [] and zipfile.is_zipfile(folder / "maps.npz"):
        names += ["maps.npz", *_overlays(folder)]
    return names


def _overlays(folder: Path) -> list[str]:
    """Each is named after an image that has a map, with or without that image's suffix."""
    with zipfile.ZipFile(folder / "maps.npz") as maps:
        images = [Path(name.removesuffix(".npy")) for name in maps.namelist()]
    possible = {path for image in images for path in (image.with_suffix(".png"), Path(f"{image}.png"))}
    return [f"overlays/{name}" for name in files_in(folder / "overlays") if Path(name) in possible]


def _contains(path: Path, *marks: bytes) -> bool:
    if not path.is_file() or path.stat().st_size == 0:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return all(content.rfind(mark) >= 0 for mark in marks)
