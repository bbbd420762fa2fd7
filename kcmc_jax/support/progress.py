"""The one progress bar that all long work shows."""

from tqdm import tqdm

# Work that ends sooner than this shows no bar at all.
_DELAY_SECONDS = 3.0


def progress_bar(description: str, total: int | None, show: bool = True) -> tqdm:
    """Return a bar on standard error, to be used as a context manager and fed by `update`."""
    return tqdm(desc=description, total=total, disable=not show, delay=_DELAY_SECONDS, leave=False)
