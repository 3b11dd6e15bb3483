"""A progress bar for people, and none for logs."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from vmlmm._search.state import State


def _watched() -> bool:
    in_notebook = "ipykernel" in sys.modules and type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress_bar(wanted: bool | None, offset: float) -> Iterator[Callable[[State], None]]:
    """Yield a function to call after each step. `offset` takes the evidence to the user's scale."""
    if not (_watched() if wanted is None else wanted):
        yield lambda state: None
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # the text bar then serves
        from tqdm.auto import tqdm

    with tqdm(desc="vmlmm", bar_format="{desc}: step {n} [{elapsed}{postfix}]") as bar:

        def report(state: State) -> None:
            bar.set_postfix_str(
                f"{state.fit.k} components, log evidence {state.fit.evidence + offset:.1f}", False
            )
            bar.update()

        yield report
