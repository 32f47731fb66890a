"""What backup programs do with an export, on their own client libraries. clients.sh runs it."""
import os
import random
import sys
from typing import Callable, Dict, List

import nbd
from libvirtnbdbackup import extenthandler, nbdcli

BITMAP = "qemu:dirty-bitmap:"
MIB = 1 << 20


def connect(socket: str, export: str, *contexts: str) -> nbd.NBD:
    handle = nbd.NBD()
    for context in contexts:
        handle.add_meta_context(context)
    handle.set_export_name(export)
    handle.connect_unix(socket)
    return handle


def virtnbdbackup(socket: str, export: str, bitmap: str, image: str) -> None:
    """Copies into the image what virtnbdbackup would save, and prints how much that was."""
    where = nbdcli.Unix(export, BITMAP + bitmap if bitmap else "", socket)
    client = nbdcli.client(where).connect()
    copied = 0
    with open(image, "r+b") as target:
        target.truncate(client.nbd.get_size())
        for extent in extenthandler.ExtentHandler(client, where).queryBlockStatus():
            end = extent.offset + extent.length if extent.data else 0
            for offset in range(extent.offset, end, client.maxRequestSize):
                data = client.nbd.pread(min(client.maxRequestSize, end - offset), offset)
                copied += os.pwrite(target.fileno(), data, offset)
    client.disconnect()
    print(copied)


def stepping(socket: str, export: str, image: str) -> None:
    """Takes the one bitmap that is listed, steps on by its own requests, reads a hole as zeros,
    and trims what it has read. Each of those is some backup program's habit."""
    listed: List[str] = []
    asker = nbd.NBD()
    asker.set_opt_mode(True)
    asker.set_export_name(export)
    asker.add_meta_context(BITMAP)
    asker.connect_unix(socket)
    asker.opt_list_meta_context(listed.append)
    asker.opt_abort()
    (bitmap,) = listed

    handle = connect(socket, export, nbd.CONTEXT_BASE_ALLOCATION, bitmap)
    size = handle.get_size()
    with open(image, "r+b") as target:
        target.truncate(size)
        for start in range(0, size, 64 * MIB):
            length = min(64 * MIB, size - start)
            maps: Dict[str, List[int]] = {}
            handle.block_status(length, start, lambda c, _, words, __: maps.update({c: words}))
            assert [sum(words[::2]) for words in maps.values()] == [length, length]
            dirty = covered(start, maps[bitmap])
            holes = covered(start, maps[nbd.CONTEXT_BASE_ALLOCATION])
            for part in dirty:
                os.pwrite(target.fileno(), handle.pread(len(part), part.start), part.start)
            for part in holes:
                os.pwrite(target.fileno(), bytes(len(part)), part.start)
            if handle.can_trim():
                handle.trim(length, start)


def covered(start: int, words: List[int]) -> List[range]:
    """The ranges whose status has its lowest bit set."""
    ranges = []
    for length, status in zip(words[::2], words[1::2]):
        if status & 1:
            ranges.append(range(start, start + length))
        start += length
    return ranges


def pipelined(socket: str, export: str, image: str, seed: str) -> None:
    """Keeps many reads of any alignment in flight on several connections, and prints how many
    bytes came as holes."""
    with open(image, "rb") as source:
        disk = source.read()
    rng = random.Random(int(seed))
    holes = 0

    def check(data: bytes, offset: int, status: int, _: object) -> int:
        nonlocal holes
        holes += len(data) if status == nbd.READ_HOLE else 0
        return 0

    handles = [connect(socket, export) for _ in range(4)]
    assert all(handle.can_multi_conn() and handle.is_read_only() for handle in handles)
    reads = []
    for handle in handles * 64:
        length = rng.randint(1, 1 << rng.randint(0, 19))
        offset = rng.randint(0, len(disk) - length)
        buffer = nbd.Buffer(length)
        reads.append((handle, handle.aio_pread_structured(buffer, offset, check), buffer, offset))
    for handle, cookie, buffer, offset in reads:
        while not handle.aio_command_completed(cookie):
            handle.poll(-1)
        assert buffer.to_bytearray() == disk[offset:offset + buffer.size()]
    print(holes)


if __name__ == "__main__":
    tools: List[Callable[..., None]] = [virtnbdbackup, stepping, pipelined]
    {tool.__name__: tool for tool in tools}[sys.argv[1]](*sys.argv[2:])
