"""A study's folder: a manifest that says which study it is, and a file for each finished block.

The format is described in docs/studies.md, and every later release must read it. A block is a pure function
of the manifest, so runs that share a folder need no lock.
"""

import io
import json
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxprobit._studies.blocks import Block, BlockFits, Plan
from jaxprobit._studies.estimators import MLE, Bayes
from jaxprobit._studies.files import UNFINISHED, write_atomically
from jaxprobit._studies.fingerprint import describe, differences
from jaxprobit._studies.fits import Fits
from jaxprobit._studies.labels import digest, label_tag, label_text
from jaxprobit._studies.scenario import Simulated
from jaxprobit._studies.sources import source_digest

FORMAT = "jaxprobit-study"
VERSION = 1
MANIFEST = "manifest.json"


class _Saved(NamedTuple):
    fits: BlockFits
    sources: dict[Hashable, str]


class Checkpoint:
    """Opens or starts a folder, or refuses it untouched.

    ``any_seed`` and ``any_blocks`` let ``plan`` take the folder's seed and block sizes in place of its own.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        plan: Plan,
        examples: Mapping[Hashable, Simulated],
        *,
        any_seed: bool,
        any_blocks: bool,
    ) -> None:
        self._folder = Path(folder).expanduser().absolute()
        description = describe(plan, examples)
        manifest = self._open_manifest(description)
        stored = manifest["study"]
        adopted = [key for key, free in (("seed", any_seed), ("block_size", any_blocks)) if free]
        self._refuse(list(differences(stored, description | {key: stored[key] for key in adopted})))

        sizes = {label: stored["block_size"][label_text(label)] for label in plan.scenarios}
        self.plan = replace(plan, seed=stored["seed"], block_sizes=sizes)
        self._fingerprint = manifest["fingerprint"]
        self._sources = {
            label: source_digest(estimator)
            for label, estimator in plan.estimators.items()
            if not isinstance(estimator, Bayes | MLE)
        }
        self._refuse(self._changed_estimators())

    def load(self, block: Block) -> BlockFits | None:
        """The block's fits, or None when it has yet to be computed."""
        path = self._path(block)
        if not path.exists():
            return None
        saved = self._read(block)
        if saved is None:
            warnings.warn(
                f"The checkpoint file {path} is damaged; its block is computed again.", stacklevel=2
            )
        return saved.fits if saved else None

    def save(self, block: Block, fits: BlockFits) -> None:
        arrays: dict[str, Any] = {"fingerprint": self._fingerprint, "name": self._path(block).stem}
        for label, each in fits.items():
            fields = {
                "parameters": np.array(each.parameters, dtype=str),
                "numbers": each.numbers,
                "status": each.status,
                "error": each.error,
                "source": self._sources.get(label, ""),
            }
            arrays |= {f"{label_tag(label)}.{name}": value for name, value in fields.items()}
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_atomically(self._path(block), content.getvalue())

    def _path(self, block: Block) -> Path:
        name = f"{label_tag(block.scenario)}-{block.replicates.start}-{block.replicates.stop}"
        return self._folder / f"{name}.npz"

    def _read(self, block: Block) -> _Saved | None:
        path = self._path(block)
        content = io.BytesIO(path.read_bytes())
        try:
            with np.load(content, allow_pickle=False) as archive:
                if archive.zip.testzip() or archive["fingerprint"] != self._fingerprint:
                    return None
                return self._unpack(archive) if archive["name"] == path.stem else None
        except Exception:  # damage shows as many kinds of error from zipfile and NumPy
            return None

    def _unpack(self, archive: Mapping[str, np.ndarray]) -> _Saved:
        saved = _Saved({}, {})
        for label in self.plan.estimators:
            parameters, numbers, status, error, source = (
                archive[f"{label_tag(label)}.{name}"]
                for name in ("parameters", "numbers", "status", "error", "source")
            )
            saved.fits[label] = Fits(tuple(parameters.tolist()), numbers, status, str(error))
            saved.sources[label] = str(source)
        return saved

    def _open_manifest(self, description: dict[str, Any]) -> dict[str, Any]:
        path = self._folder / MANIFEST
        if self._folder.is_file():
            raise ValueError(f"checkpoint must be a folder, but {self._folder} is a file.")
        names = sorted(each.name for each in self._folder.glob("*") if each.suffix != UNFINISHED)
        if not names:
            manifest = {"format": FORMAT, "version": VERSION, "fingerprint": digest(description)}
            text = json.dumps(manifest | {"study": description}, indent=1)
            write_atomically(path, f"{text}\n".encode(), overwrite=False)
        elif not path.exists():
            raise ValueError(
                f"{self._folder} holds other files ({', '.join(names[:3])}) and no study's {MANIFEST}. "
                "Give checkpoint= a new or empty folder."
            )
        return _read_manifest(path)

    def _changed_estimators(self) -> list[str]:
        """A user's estimator is unchanged if its source is, or else if it reproduces a saved block."""
        if not self._sources:
            return []
        for block in self._saved_blocks():
            if (saved := self._read(block)) is None:
                continue
            doubtful = {
                label: self.plan.estimators[label]
                for label, source in self._sources.items()
                if not source or source != saved.sources[label]
            }
            again = replace(self.plan, estimators=doubtful).run(block) if doubtful else {}
            return [
                f"estimators.{label_text(label)}: the function no longer gives the saved results"
                for label, fits in again.items()
                if not _same_fits(fits, saved.fits[label])
            ]
        return []

    def _saved_blocks(self) -> Iterator[Block]:
        for scenario in self.plan.scenarios:
            for path in sorted(self._folder.glob(f"{label_tag(scenario)}-*-*.npz")):
                ends = path.stem.split("-")[1:]
                if len(ends) == 2 and all(end.isdigit() for end in ends):
                    yield Block(scenario, range(*map(int, ends)))

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            listed = "".join(f"\n  {change}" for change in changes[:8])
            raise ValueError(
                f"The checkpoint {self._folder} holds a different study, and was left as it is:{listed}\n"
                "Restore these, or give checkpoint= a new folder."
            )


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError:
        manifest = None
    if isinstance(manifest, dict) and manifest.get("format") == FORMAT:
        if manifest.get("version") != VERSION:
            raise ValueError(
                f"The checkpoint {path.parent} has format version {manifest.get('version')}, and this "
                f"release reads version {VERSION}. Upgrade jaxprobit."
            )
        if manifest.get("fingerprint") == digest(manifest.get("study")):
            return manifest
    raise ValueError(
        f"{path} is damaged, or is not the manifest of a study's checkpoint. Restore it from a copy, or give "
        "checkpoint= a new folder."
    )


def _same_fits(first: Fits, second: Fits) -> bool:
    return (
        first.parameters == second.parameters
        and np.array_equal(first.status, second.status)
        and np.allclose(first.numbers, second.numbers, rtol=1e-6, atol=1e-12, equal_nan=True)
    )
