from rrnc_net.field import Matrix

def heads(
    headers: Matrix, fronts: Matrix, blocks: list[Matrix], size: int, lead: int, /
) -> Matrix: ...
def join(
    held: Matrix, slices: Matrix, packet_start: bytes, most: int, /
) -> tuple[list[Matrix], int, Matrix]: ...
