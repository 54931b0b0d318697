"""Progress on standard error: a live line on a terminal, an occasional plain one in a log."""

import contextlib
import os
import sys
import time
from typing import Any

FIRST_LINE, LONGEST_GAP = 3.0, 60.0


class Progress:
    """Use it in a `with` block."""

    def __init__(self, enabled: bool) -> None:
        # mpiexec gives its ranks a pipe, so a launcher script may say that there is a terminal, and how wide.
        self._columns = os.environ.get("NH_MPI_TERMINAL", "")
        self._enabled, self._on_terminal = enabled, self._columns.isdigit() or sys.stderr.isatty()
        self._began = time.monotonic()
        self._due = 0.3 if self._on_terminal else FIRST_LINE
        self._live: Any = None

    def is_due(self) -> bool:
        return self._enabled and time.monotonic() - self._began >= self._due

    def show(self, text: str) -> None:
        """Does nothing unless a line is due."""
        if not self.is_due():
            return
        elapsed = time.monotonic() - self._began
        self._due = elapsed + (0.2 if self._on_terminal else min(elapsed, LONGEST_GAP))
        line = f"[{int(elapsed) // 3600}:{int(elapsed) // 60 % 60:02d}:{int(elapsed) % 60:02d}] {text}"
        with contextlib.suppress(OSError):  # a closed or full log must not cost the run
            if self._on_terminal:
                self._update_live(line)
            else:
                print(line, file=sys.stderr, flush=True)

    def _update_live(self, line: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        if self._live is None:
            width = int(self._columns) if self._columns.isdigit() else 0
            console = Console(file=sys.stderr, force_terminal=True, width=width or None)
            self._spinner = Spinner("dots")
            self._live = Live(self._spinner, console=console, auto_refresh=False, transient=True, redirect_stdout=False)
            self._live.start()
            console.show_cursor()  # a killed run could not bring it back
        self._spinner.update(text=Text(line))
        self._live.refresh()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
