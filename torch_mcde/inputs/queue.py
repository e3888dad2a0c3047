"""The newest rows of a stream, as one tensor, at an amortised cost in proportion to the rows that arrive."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(eq=False)
class _Block:
    """Memory for rows, of which the first ``filled`` are never written again."""

    memory: Tensor
    filled: int


@dataclass(frozen=True, eq=False)
class Queue:
    """An immutable run of rows. Those of its successors share memory with it, as far as they can.

    Examples:
        >>> first = Queue(torch.arange(3))
        >>> first.appended(torch.tensor([7, 8]), capacity=4).rows
        tensor([1, 2, 7, 8])
        >>> first.rows
        tensor([0, 1, 2])
    """

    rows: Tensor
    _block: _Block | None = None
    _stop: int = 0  # where the rows end in the block

    def appended(self, new_rows: Tensor, capacity: int) -> "Queue":
        """Return the queue of the last ``capacity`` of the old and the new rows."""
        new_rows = new_rows[-capacity:]
        size = min(len(self.rows) + len(new_rows), capacity)
        block = self._block
        if block is None or block.filled != self._stop or block.filled + len(new_rows) > len(block.memory):
            block = self._new_block(kept=size - len(new_rows), room=size + size // 2)

        stop = block.filled + len(new_rows)
        block.memory.data[block.filled : stop] = new_rows  # through .data, or autograd would distrust the older rows
        block.filled = stop
        return Queue(block.memory[stop - size : stop], block, stop)

    def _new_block(self, kept: int, room: int) -> _Block:
        memory = self.rows.new_empty(room, *self.rows.shape[1:])
        memory[:kept] = self.rows[len(self.rows) - kept :]
        return _Block(memory, kept)
