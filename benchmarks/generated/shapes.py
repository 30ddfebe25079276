"""Random acyclic graphs. Node 0 is the source, and each link leads to a higher number."""

from collections.abc import Callable
from itertools import pairwise
from math import dist
from random import Random

Links = set[tuple[int, int]]


def layered(random: Random, relays: range, sinks: range) -> Links:
    """Layers of one to four relays, each joined to the next fully or in part."""
    layers, rest = [range(1)], relays
    while rest:
        width = max(random.randint(1, 4), len(relays) // 7)
        layers.append(rest[:width])
        rest = rest[width:]
    density = random.choice((0.3, 0.6, 1.0))
    links = set()
    for upper, lower in pairwise([*layers, sinks]):
        links |= {(a, b) for a in upper for b in lower if random.random() < density}
        links |= {(random.choice(upper), b) for b in lower}
        links |= {(a, random.choice(lower)) for a in upper}
    return links


def irregular(random: Random, relays: range, sinks: range) -> Links:
    """Each node hears one to three earlier ones, so paths of very unlike length meet."""
    links = set()
    for node in (*relays, *sinks):
        earlier = range(min(node, sinks.start))
        links |= {(a, node) for a in random.choices(earlier, k=random.randint(1, 3))}
    return _without_dead_ends(random, links, relays, sinks)


def deep(random: Random, relays: range, sinks: range) -> Links:
    """One to three long chains, with a few links that skip ahead or cross over."""
    chains = random.randint(1 + len(relays) // 13, 3)
    links = {(max(0, node - chains), node) for node in relays}
    links |= {(end, sink) for end in relays[-chains:] for sink in sinks}
    for node in relays:
        if random.random() < 0.2:
            links.add((max(0, node - random.randint(1, 2 * chains + 1)), node))
    return links


def merging(random: Random, relays: range, sinks: range) -> Links:
    """Branches that leave the source and join each other, like a river's tributaries."""
    links: Links = set()
    ends: list[int] = []
    for node in relays:
        if len(ends) < 2 or random.random() < 0.35:
            feeds = [ends.pop() if ends and random.random() < 0.3 else 0]
        else:
            random.shuffle(ends)
            feeds = [ends.pop() for _ in range(random.randint(1, min(3, len(ends))))]
        links |= {(feed, node) for feed in feeds}
        ends.append(node)
    links |= {(end, random.choice(sinks)) for end in ends}
    return links | {(end, sink) for sink in sinks for end in random.choices(ends, k=2)}


def backbone(random: Random, relays: range, sinks: range) -> Links:
    """Cities on a map, each joined to its nearest, with the data flowing from west to east."""
    cities = sorted((2 * random.random(), random.random()) for _ in range(sinks.stop))
    links = set()
    for node, city in enumerate(cities):
        others = [other for other in range(sinks.start) if other != node]
        others.sort(key=lambda other: dist(city, cities[other]))
        near = others[: random.randint(2, 3)] + [other for other in others if other < node][:1]
        links |= {(min(node, other), max(node, other)) for other in near}
    return _without_dead_ends(random, links, relays, sinks)


def _without_dead_ends(random: Random, links: Links, relays: range, sinks: range) -> Links:
    senders = {sender for sender, _ in links}
    ends = [node for node in relays if node not in senders]
    return links | {(end, random.choice(range(end + 1, sinks.stop)[:5])) for end in ends}


SHAPES: dict[str, Callable[[Random, range, range], Links]] = {
    shape.__name__: shape for shape in (layered, irregular, deep, merging, backbone)
}
