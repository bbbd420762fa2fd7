"""Finding a study's file on disk, or downloading it."""

import csv
import hashlib
import io
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_FOLDER_VARIABLE = "KCMC_JAX_DATA"


@dataclass(frozen=True)
class PinnedFile:
    """A CSV file at a fixed commit of a public repository."""

    name: str
    url: str
    sha256: str
    columns: int

    def read(self, path: str | os.PathLike[str] | None) -> dict[str, np.ndarray]:
        """Return the columns as text."""
        found = self._locate(path)
        content = found.read_bytes()
        text = io.StringIO(content.decode("utf-8-sig", errors="replace"), newline="")
        try:
            lines = [line for line in csv.reader(text) if line]
        except csv.Error as error:
            raise self.mismatch(f"{found} is not a CSV file ({error})") from error
        if len(lines) < 2:
            raise self.mismatch(f"{found} has no rows")
        for number, line in enumerate(lines, start=1):
            if len(line) != self.columns:
                raise self.mismatch(
                    f"line {number} of {found} has {len(line)} fields, not {self.columns}"
                )
        if hashlib.sha256(content).hexdigest() != self.sha256:
            warnings.warn(
                f"{found} differs from the published {self.name} (its SHA-256 is not "
                f"{self.sha256}), so results may differ too. The original is at {self.url}",
                stacklevel=3,
            )
        return dict(zip(lines[0], np.array(lines[1:]).T, strict=True))

    def mismatch(self, cause: str) -> ValueError:
        """The error for a file that cannot be this one."""
        return ValueError(f"Cannot read {self.name}: {cause}. The original is at {self.url}")

    def _locate(self, path: str | os.PathLike[str] | None) -> Path:
        if path is not None:
            given = Path(path).expanduser()
            given = given / self.name if given.is_dir() else given
            if not given.exists():
                raise FileNotFoundError(f"{given} does not exist. The file is at {self.url}")
            return given
        folder = os.environ.get(_FOLDER_VARIABLE)
        if folder and (local := Path(folder).expanduser() / self.name).exists():
            return local
        return self._download(folder)

    def _download(self, folder: str | None) -> Path:
        import pooch  # slow to import

        cache = pooch.os_cache("kcmc-jax")
        try:
            return Path(pooch.retrieve(self.url, f"sha256:{self.sha256}", self.name, cache))
        except (OSError, ValueError) as error:  # no connection; a wrong hash
            if (response := getattr(error, "response", None)) is not None:
                response.close()  # pooch leaves the socket open after an HTTP error
            raise OSError(
                f"Could not download {self.url}: {error}\nSave that file as "
                f"{Path(folder or cache) / self.name}, or in any folder that {_FOLDER_VARIABLE} "
                "names, or pass its path."
            ) from error
