from rrnc_net.field import Matrix

def receive(
    fd: int, buffer: Matrix, slot: int, longest: int, budget: int, /
) -> tuple[list[tuple[int, int]], int, int, int, int]: ...
def send(fd: int, batch: Matrix, length: int, segments: int, /) -> int: ...
def send_scattered(
    fd: int,
    heads: Matrix,
    blocks: list[Matrix],
    start: int,
    step: int,
    count: int,
    segments: int,
    /,
) -> int: ...
