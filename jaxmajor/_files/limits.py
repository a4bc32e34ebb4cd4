"""How much the reader takes."""

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 200_000_000
"""A workbook is compressed, and can be far larger than its file."""
MAX_CELLS = 2_000_000


def check_bytes(size: int, limit: int = MAX_BYTES, what: str = "the file") -> None:
    if size > limit:
        raise ValueError(
            f"{what} is beyond the limit of {limit // 10**6} MB; "
            "save the loadings alone, or load them yourself and pass the array"
        )


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"the table is beyond the limit of {MAX_CELLS:,} cells; "
            "load it yourself and pass the array"
        )
