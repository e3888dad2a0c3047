"""A refusal whose way out depends on where the table came from."""


class Refusal(ValueError):
    """A table that cannot be read as it is. Its text is for the user of a file.

    Args:
        problem: A sentence that makes sense for a file and for a data frame. It starts as in mid-sentence.
        in_file: The way out for a file, which is usually a flag.
        in_frame: The way out for a data frame.
    """

    def __init__(self, problem: str, *, in_file: str = "", in_frame: str = "") -> None:
        super().__init__(f"{problem} {in_file}".strip())
        self.for_frame = f"{problem} {in_frame}".strip()
